"""The error that users are meant to read."""


class KVCError(ValueError):
    """A fault that the user can mend. Its message names the cause and the remedy."""


def require_int(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int) or value < least:
        raise KVCError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def first_line(error: BaseException) -> str:
    return next(iter(str(error).strip().splitlines()), type(error).__name__)

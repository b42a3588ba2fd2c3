"""The error that users are meant to read, and the words that many of its messages share."""

import difflib
from collections.abc import Iterable


class KVCError(ValueError):
    """A fault that the user can mend. It is a `ValueError`, and its message names the cause and the remedy."""


def require_int(name: str, value: object, least: int) -> None:
    """Raises `kvc.KVCError`, which names the setting, unless `value` is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int) or value < least:
        raise KVCError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """Returns the message for an unknown `name` of some `kind`, with the nearest known name or else with all
    of them.
    """
    choices = list(known)
    close = difflib.get_close_matches(name, choices, n=1)
    return f"Unknown {kind} {name!r}. " + (
        f"Did you mean {close[0]}?" if close else f"Choose from: {', '.join(choices)}."
    )


def require_choice(name: str, value: str, choices: Iterable[str]) -> None:
    """Raises `kvc.KVCError`, which names the setting, unless `value` is among the `choices`."""
    if value not in choices:
        raise KVCError(unknown(name, value, choices))


def copy_of(error: Exception) -> Exception:
    """To raise in place of one that is kept: a raised error gains its callers' variables, and keeps them alive."""
    copy = type(error).__new__(type(error), *error.args)
    copy.args, copy.__cause__ = error.args, error.__cause__
    vars(copy).update(vars(error))
    return copy.with_traceback(error.__traceback__)


def first_line(error: BaseException) -> str:
    """Returns the first line of an error's message, or the name of its class if it has none."""
    return next(iter(str(error).strip().splitlines()), type(error).__name__)

"""How errors and numbers are put to the user."""

import contextlib
import errno
import os
import sys
from collections.abc import Iterable, Iterator

from kvc import KVCError


@contextlib.contextmanager
def plain_errors() -> Iterator[None]:
    """Ends the process with one message for what the user can mend. KVC_DEBUG=1 keeps the traceback."""
    try:
        yield
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the last flush raises again
        sys.exit(141)
    except KeyboardInterrupt:
        print("\nkvc: interrupted. What had finished is stored; the same command goes on from there.", file=sys.stderr)
        sys.exit(130)
    except (KVCError, OSError) as error:
        if os.environ.get("KVC_DEBUG"):
            raise
        sys.exit(f"kvc: {_with_remedy(error)}")


@contextlib.contextmanager
def file_errors() -> Iterator[None]:
    """For a caller in Python, who gets the command's message as a KVCError."""
    try:
        yield
    except OSError as error:
        raise KVCError(_with_remedy(error)) from error


def _with_remedy(error: Exception) -> str:
    if not (isinstance(error, OSError) and error.strerror):
        return str(error)
    full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    remedy = "Free some space and run again: what is stored is kept." if full else "Check the path and its permissions."
    return f"{error.filename or 'A file'}: {error.strerror}. {remedy}"


def span(counts: Iterable[int]) -> str:
    ordered = sorted(counts) or [0]
    return f"{ordered[0]}" if ordered[0] == ordered[-1] else f"{ordered[0]} to {ordered[-1]}"


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"

"""Runs the sections in another process, and in a new one after any failure, which may have poisoned CUDA's context."""

import contextlib
import faulthandler
import multiprocessing
import os
import pkgutil
import signal
import sys
import traceback
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from pathlib import Path

from kvc_eval.checkup.findings import Finding, NoModelError, Section, Subject, Verdict

_LOG_LINES = 120  # the last of what a failed section printed
_EXIT_SECONDS = 10


def run_sections(sections: Sequence[Section], subject: Subject, changed: Callable[[Section], None]) -> None:
    """Fills them in, and calls `changed` after each finding and at each section's end."""
    waiting, log = deque(sections), subject.scratch / "printed.log"
    while waiting:
        section = waiting[0]
        try:
            with _worker(subject, log) as (pipe, process):
                while waiting and (section is waiting[0] or section.is_sound):
                    section = waiting.popleft()
                    log.write_bytes(b"")
                    for finding in _findings(section.check, pipe, process):
                        section.findings.append(finding)
                        changed(section)
                    section.has_ended = True
                    if section.is_sound:
                        changed(section)
        finally:  # the process has ended, so all that it printed is there. After Ctrl-C that says where it hung.
            if not section.is_sound:
                section.findings += _printed(log)
                changed(section)


@contextlib.contextmanager
def _worker(subject: Subject, log: Path) -> Iterator[tuple[Connection, BaseProcess]]:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_work, args=(theirs, subject, log))
    process.start()
    theirs.close()
    try:
        yield ours, process
    finally:
        ours.close()
        process.join(_EXIT_SECONDS)
        process.kill()  # a broken context may hang as it is torn down


def _findings(check: str, pipe: Connection, process: BaseProcess) -> Iterator[Finding]:
    try:
        pipe.send(check)
        for received in iter(pipe.recv, None):
            if isinstance(received, NoModelError):
                raise received
            yield received
    except (EOFError, ConnectionError):
        process.join(_EXIT_SECONDS)
        code = process.exitcode or 0
        cause = f"signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"exit status {code}"
        hint = " The host may have run out of memory." if code == -signal.SIGKILL else ""
        yield Finding(f"The process died, with {cause}.{hint}", Verdict.FAILED)


def _printed(log: Path) -> list[Finding]:
    text = log.read_bytes().decode(errors="replace") if log.exists() else ""
    lines = [line.rpartition("\r")[2] for line in text.rstrip().split("\n")]  # a progress bar's last state
    return [Finding("\n".join(["It printed:", *lines[-_LOG_LINES:]]))] if any(lines) else []


def _work(pipe: Connection, subject: Subject, log: Path) -> None:
    with log.open("ab") as file:  # by descriptor, since CUDA's assertions and C's aborts pass Python by
        for stream in (sys.stdout, sys.stderr):
            os.dup2(file.fileno(), stream.fileno())
    faulthandler.enable(all_threads=False)
    faulthandler.register(signal.SIGINT, all_threads=False, chain=True)  # a wait for the card never returns to Python
    with contextlib.suppress(EOFError, ConnectionError):  # the command is done with us
        while check := pipe.recv():
            try:
                for finding in pkgutil.resolve_name(check)(subject):
                    pipe.send(finding)
            except NoModelError as error:
                pipe.send(error)
            except Exception:  # whatever it is belongs in the report
                pipe.send(Finding(f"It raised an error.\n{traceback.format_exc().rstrip()}", Verdict.FAILED))
            sys.stdout.flush()
            pipe.send(None)

"""`kvc doctor --report`. It imports no torch: the checks do, in a process of their own."""

import sys
import tempfile
from pathlib import Path
from typing import Any

from kvc import KVCError, require_choice, require_int
from kvc_eval.checkup.document import heading, summary_line, whole_text
from kvc_eval.checkup.findings import NoModelError, Section, Subject, Verdict
from kvc_eval.checkup.worker import run_sections
from kvc_eval.config import BACKENDS, PRECISIONS
from kvc_eval.io.files import write_atomically
from kvc_eval.io.libraries import set_library_defaults

SECTIONS = {
    "The card": "kvc_eval.checkup.machine:check_card",
    "Kernels against the oracle": "kvc_eval.checkup.machine:check_kernels",
    "CUDA graphs": "kvc_eval.checkup.answers:check_graphs",
    "Planned against measured memory": "kvc_eval.checkup.memory:check_memory",
    "Tokens against transformers": "kvc_eval.checkup.answers:check_tokens",
}


def doctor_report(report: Path, memory_gib: float | None, **flags: Any) -> None:
    """The file is written anew after each finding, so that it is whole however the command ends."""
    report = report.expanduser()
    _check_flags(report, memory_gib, flags)
    set_library_defaults()
    sections = [Section(title, check) for title, check in SECTIONS.items()]
    with tempfile.TemporaryDirectory() as scratch:
        subject = Subject(Path(scratch), **flags)
        head = heading(subject)

        def write(changed: Section | None = None) -> None:
            write_atomically(report, whole_text(head, sections).encode(errors="backslashreplace"))
            if changed and changed.has_ended:
                print(summary_line(changed), flush=True)

        write()
        print(f"Writing {report}. This can take a few minutes.", flush=True)
        try:
            run_sections(sections, subject, write)
        except NoModelError:
            report.unlink()
            raise
        except KeyboardInterrupt:
            print(f"\nkvc: interrupted. {report} holds what had been found.", file=sys.stderr)
            sys.exit(130)
    if failed := [section.title for section in sections if not section.is_sound]:
        raise KVCError(f"These sections failed: {'; '.join(failed)}. {report} says why; attach it to a bug report.")
    passed = sum(section.verdict is Verdict.PASSED for section in sections)
    print(f"{passed} of {len(sections)} sections passed, {len(sections) - passed} did not apply, and none failed.")


def _check_flags(report: Path, memory_gib: float | None, flags: dict[str, Any]) -> None:
    if memory_gib is not None:
        raise KVCError("--report measures this machine, and --memory-gib plans for another. Drop one of them.")
    if report.exists() and not report.is_file():
        raise KVCError(f"{report} is not a file. Give --report a file's name.")
    require_choice("--dtype", flags["dtype"], PRECISIONS)
    require_choice("--backend", flags["backend"], BACKENDS)
    require_int("--new-tokens", flags["new_tokens"], 1)
    if flags["prompt_tokens"] is not None:
        require_int("--prompt-tokens", flags["prompt_tokens"], 1)

"""What a check is given, and what it finds. The process that writes the report imports no torch, which may crash."""

from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path

from kvc import KVCError


class NoModelError(KVCError):
    """`--model` names none that can be opened. That says nothing of the machine, so it ends the command."""


@dataclass(frozen=True)
class Subject:
    """The command's flags."""

    scratch: Path  # a folder that lasts as long as the command
    model: str | None = None  # None is a tiny random one
    device: str = "auto"
    dtype: str = "auto"
    backend: str = "auto"
    prompt_tokens: int | None = None
    new_tokens: int = 512


class Verdict(StrEnum):
    """A section takes the first of these that any of its findings has."""

    FAILED = "FAILED"
    PASSED = "passed"
    NOT_APPLICABLE = "did not apply"
    UNFINISHED = "NOT FINISHED"


@dataclass(frozen=True)
class Finding:
    text: str
    verdict: Verdict | None = None  # None only informs

    @classmethod
    def judged(cls, text: str, passed: bool) -> "Finding":
        return cls(text, Verdict.PASSED if passed else Verdict.FAILED)


@dataclass
class Section:
    title: str
    check: str  # "module:function", which takes a Subject and yields findings
    findings: list[Finding] = field(default_factory=list)
    has_ended: bool = False

    @property
    def verdict(self) -> Verdict:
        found = {finding.verdict for finding in self.findings}
        if not (self.has_ended or Verdict.FAILED in found):
            return Verdict.UNFINISHED
        return next((verdict for verdict in Verdict if verdict in found), Verdict.UNFINISHED)

    @property
    def is_sound(self) -> bool:
        return self.verdict in (Verdict.PASSED, Verdict.NOT_APPLICABLE)

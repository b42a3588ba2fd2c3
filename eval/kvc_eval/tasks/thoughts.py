"""The marks between which models think, and answer."""

import re
from collections.abc import Sequence

Marks = tuple[str, str]  # the one that starts the thoughts, and the one that ends them

COMMON_MARKS = (("<think>", "</think>"), ("[THINK]", "[/THINK]"), ("<|channel|>analysis", "final<|message|>"))
UNPAIRED_MARKS = (
    ("<|begin_of_thought|>", "<|end_of_thought|>"),
    ("<|START_THINKING|>", "<|END_THINKING|>"),
    ("<|inner_prefix|>", "<|inner_suffix|>"),
    ("<|channel>thought", "<channel|>"),
    ("<unused94>thought", "<unused95>"),
    ("Here is my thought process:", "Here is my response:"),
    ("Here are my reasoning steps:", "[BEGIN FINAL RESPONSE]"),
)
ANSWER_MARKS = (
    ("<answer>", "</answer>"),
    ("<|begin_of_solution|>", "<|end_of_solution|>"),
    ("<|START_RESPONSE|>", "<|END_RESPONSE|>"),
    ("<|begin_of_box|>", "<|end_of_box|>"),
    ("[BEGIN FINAL RESPONSE]", "[END FINAL RESPONSE]"),
)
_TAG = re.compile(r"([<◁]\|?)(/?)([\w:-]{1,40})(\|?[>▷])")
_THINKING = re.compile(r"(?:.*[:_-])?(?:think|thinking|thoughts?)(?:[_-]process)?", re.IGNORECASE)
# An answer may be followed by its reasons in such tags, so they hold thoughts only where they come first.
_EXPLAINING = re.compile(r"(?:.*[:_-])?(?:reason|reasoning|analysis|scratchpad|monologue)", re.IGNORECASE)


def tags_in(text: str) -> list[Marks]:
    """Each tag, whether it opens or closes, with its partner."""
    return [_pair(tag) for tag in _TAG.finditer(text)]


def marks_in(text: str, own: Sequence[Marks] = ()) -> Marks | None:
    """The marks that `text` uses first. `own` are those of the model's chat template."""
    known = (*own, *COMMON_MARKS, *UNPAIRED_MARKS)
    found = [(text.find(mark), marks) for marks in known for mark in marks if mark in text]
    for tag in _TAG.finditer(text):
        comes_first = tag.start() == len(text) - len(text.lstrip())
        opened_by_prompt = bool(tag[2]) and _pair(tag)[0] not in text
        if _THINKING.fullmatch(tag[3]) or (_EXPLAINING.fullmatch(tag[3]) and (comes_first or opened_by_prompt)):
            found.append((tag.start(), _pair(tag)))
            break
    return min(found, key=lambda place: place[0])[1] if found else None


def split_thoughts(text: str) -> tuple[str, str, bool]:
    """The thoughts, the answer after them, and whether the thoughts came to an end."""
    if (marks := marks_in(text)) is None:
        return "", text, True
    start, end = marks
    thoughts, _, answer = text.rpartition(end)
    if start in answer:
        return text, "", False
    return thoughts, answer.lstrip("\n"), True


def unwrapped(reply: str) -> str:
    """Without the marks that some models set around their answer. A limit or a stop string may have taken the last."""
    for start, end in ANSWER_MARKS:
        if end in reply or reply.lstrip().startswith(start):
            inside = reply.rsplit(end, 1)[0].rpartition(start)[2].strip()
            reply = inside or reply  # empty marks only repeat the request
    return reply


def _pair(tag: re.Match[str]) -> Marks:
    left, _, name, right = tag.groups()
    return f"{left}{name}{right}", f"{left}/{name}{right}"

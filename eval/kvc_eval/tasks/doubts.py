"""What is odd about a task's records, and is said before they run.

Text is fed as it stands, except that half of a surrogate pair becomes U+FFFD. The run also names empty contexts and
questions, subsets that differ only in case or punctuation, and text that is not in Unicode's composed form.
"""

import dataclasses
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

from kvc_eval.io.names import bare_name
from kvc_eval.tasks.records import Record

Say = Callable[[str, str], None]

_HALF_CHARACTER = re.compile("[\ud800-\udfff]")
_PRINTED_TEXTS = re.compile(r"""\s*+[\[({][\[({\s]*+['"].*[\])}]\s*+""", re.DOTALL)


def some_of(chosen: Sequence[Record], records: int) -> str:
    return f"{len(chosen)} of {records} records (the first is {chosen[0].subset} {chosen[0].id})"


def with_whole_characters(by_subset: dict[str, list[Record]], say: Say) -> dict[str, list[Record]]:
    """JSON can hold half of a surrogate pair, which is no text: no tokenizer takes it."""
    mended = {subset: [_whole(record) for record in members] for subset, members in by_subset.items()}
    pairs = [pair for subset in mended for pair in zip(by_subset[subset], mended[subset], strict=True)]
    if changed := [after for before, after in pairs if before != after]:
        where = some_of(changed, len(pairs))
        say("half characters", f"Half of a character, such as \\ud835, stands in {where}. U+FFFD takes its place.")
    return mended


def whole_characters(text: str) -> str:
    return text if text.isascii() else _HALF_CHARACTER.sub("\ufffd", text)


def _whole(record: Record) -> Record:
    whole, conversation = whole_characters, record.conversation
    if conversation:
        system = conversation.system and whole(conversation.system)
        conversation = dataclasses.replace(conversation, id=whole(conversation.id), system=system)
    return dataclasses.replace(
        record,
        conversation=conversation,
        reply=whole(record.reply),
        id=whole(record.id),
        context=whole(record.context),
        input=whole(record.input),
        answer_prefix=whole(record.answer_prefix),
        reference=dataclasses.replace(record.reference, answers=list(map(whole, record.answers))),
        groups={name: whole(value) for name, value in record.groups.items()},
    )


def announce_twins(subsets: Iterable[str], say: Say) -> None:
    alike: dict[str, list[str]] = {}
    for subset in subsets:
        # A mark between digits is part of the name: 1.5 is not 15.
        alike.setdefault(" ".join(map(bare_name, re.split(r"(?<=\d)\W(?=\d)", subset))), []).append(subset)
    if twins := [" and ".join(map(repr, names)) for names in alike.values() if len(names) > 1]:
        text = f"The tasks {'; '.join(twins[:5])} differ only in case, spacing or punctuation, but each is a subset."
        say("twin subsets", f"{text} If they are one, spell them alike.")


def announce_empty_contexts(records: Sequence[Record], say: Say) -> None:
    if empty := [record for record in records if not (record.context.strip() or record.conversation)]:
        where = some_of(empty, len(records))
        say("empty context", f"The context is empty in {where}. They are scored, with no text to compress.")


def announce_odd_texts(records: Sequence[Record], asks: bool, say: Say) -> None:
    """Of a user's own file. `asks` is whether the prompt has a place for the question."""
    if not asks and any(record.input.strip() for record in records):
        say("question unused", "data.template has no {question}, so the records' questions are left out.")
    if asks and (empty := [record for record in records if not record.input.strip()]):
        say("empty question", f"The question is empty in {some_of(empty, len(records))}.")
    if printed := [record for record in records if any(map(_PRINTED_TEXTS.fullmatch, record.answers))]:
        text = f"An answer looks like a printed tuple, dict or nested list in {some_of(printed, len(records))}."
        say("printed answers", f'{text} It counts as one text, brackets and all. Write several as ["a", "b"].')
    if unbroken := [record for record in records if record.context.count("\xa0") > record.context.count(" ")]:
        text = f"Most spaces are no-break spaces in {some_of(unbroken, len(records))}."
        say("no-break spaces", f"{text} They are fed as they stand, and give other tokens than plain spaces.")
    if apart := [r for r in records if not all(unicodedata.is_normalized("NFC", t) for t in (r.context, r.input))]:
        say(
            "not NFC",
            f"The text of {some_of(apart, len(records))} is not in Unicode's composed form (NFC): an accent may be a "
            "character of its own. It is fed as it stands, and may give other tokens than the composed text.",
        )

"""One long text, from files or from a column, as a stream of tokens. Only as much is read as is asked for."""

import gzip
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from kvc import KVCError
from kvc_eval.tasks import sources
from kvc_eval.tasks.columns import column_named, missing
from kvc_eval.tasks.doubts import whole_characters
from kvc_eval.tasks.records import text_field

Encode = Callable[[str], list[int]]

SEPARATOR = "\n\n"  # between rows, and between files
_PIECE = 1 << 16  # characters that are tokenised at once; a tokenizer takes a hundred times their memory
_MARGIN = 256  # characters on each side of a cut that may decide its tokens
_TRIED_CUTS = 32
_TEXT_FILE = re.compile(r"[^.].*\.(txt|md|raw|tokens)(\.gz)?", re.IGNORECASE)
_SPLIT = re.compile(r"(?:.*\.)?(test|validation|valid|dev|train)\.\w+(?:\.gz)?", re.IGNORECASE)


def text_files(path: Path, split: str, say: sources.Say) -> list[Path]:
    """Empty if the path names tables, or nothing on this machine."""
    if not path.is_dir():
        return [path] if path.is_file() and not sources.has_data_suffix(path) else []
    entries = sorted(entry for entry in [*path.iterdir(), *(path / "data").glob("*")] if entry.is_file())
    if any(map(sources.has_data_suffix, entries)):
        return []
    files = [entry for entry in entries if _TEXT_FILE.fullmatch(entry.name)]
    if not files:
        raise KVCError(f"{path} has no table, and no file that ends in .txt or .md. Name a file in data.path.")
    splits = {file: found[1].lower() for file in files if (found := _SPLIT.fullmatch(file.name))}
    if len(names := set(splits.values())) > 1:
        if split not in names:
            raise KVCError(f"{path} has the splits {', '.join(sorted(names))}. Choose one with data.split.")
        files = [file for file in splits if splits[file] == split]
    if passed := [entry.name for entry in entries if entry not in files and not entry.name.startswith(".")]:
        say("files passed over", f"These files of {path} are not read: {', '.join(passed[:10])}.")
    return files


def read_text(path: Path) -> Iterator[str]:
    """In parts. Every kind of line end becomes a line feed."""
    with path.open("rb") as stream:
        opener: Any = gzip.open if stream.read(2) == b"\x1f\x8b" else open
    try:
        with opener(path, "rt", encoding="utf-8-sig") as file:
            while part := file.read(_PIECE):
                if "\0" in part:
                    raise UnicodeError
                yield part
    except UnicodeError:
        raise KVCError(f"{path} is not UTF-8 text. Save it as that.") from None
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise KVCError(f"{path} is a damaged or cut-off gzip file: {error}. Copy it again.") from error


def column_texts(rows: sources.Rows, column: str | None) -> Iterator[str]:
    """Without a `column`, it is `text`, or else `context`."""
    for place, fields in rows:
        if column is not None:
            name = column_named(fields, column, "text", place)
        elif "text" in fields or "context" in fields:
            name = "text" if "text" in fields else "context"
        else:
            raise missing("text", fields, place, "Name it in data.columns.text.")
        yield whole_characters(text_field(fields, name, place))


def joined(texts: Iterable[Iterable[str]]) -> Iterator[str]:
    """Each text comes in parts."""
    for number, parts in enumerate(texts):
        if number:
            yield SEPARATOR
        yield from parts


def token_pieces(parts: Iterable[str], encode: Encode) -> Iterator[list[int]]:
    """The tokens of the whole text, a piece at a time. Each piece is tokenised after the end of the one before it."""
    before, text = "", ""
    for part in (whole[start : start + _PIECE] for whole in parts for start in range(0, len(whole), _PIECE)):
        text += part
        while len(text) > _PIECE + _MARGIN:
            cut = _clean_cut(text, encode)
            yield _following(before, text[:cut], encode)
            before, text = text[max(cut - _MARGIN, 0) : cut], text[cut:]
    yield _following(before, text, encode)


def _clean_cut(text: str, encode: Encode) -> int:
    """A place near a piece's end that no token spans. The end of a word is the best."""
    word_ends = [found.end() for found in re.compile(r"\S(?=\s)").finditer(text, _PIECE * 7 // 8, _PIECE)]
    for cut in (*reversed(word_ends[-_TRIED_CUTS:]), *range(_PIECE, _PIECE - _TRIED_CUTS, -1)):
        start = max(cut - _MARGIN, 0)
        left = encode(text[start:cut])
        if encode(text[start : cut + _MARGIN])[: len(left)] == left:
            return cut
    return _PIECE


def _following(before: str, text: str, encode: Encode) -> list[int]:
    known, together = encode(before), encode(before + text)
    return together[len(known) :] if together[: len(known)] == known else encode(text)

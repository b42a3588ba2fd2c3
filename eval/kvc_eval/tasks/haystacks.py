"""The filler around a needle. Each kind gives the text before the needle, and the text after it."""

import functools
import re
from pathlib import Path
from typing import Any

from kvc import KVCError

_LARGEST_HAYSTACK = 64 << 20  # characters of a user's text that are read
_WIDEST_TOKEN = 64  # characters, on average, beyond which a text is not expected to go
_BREAKS = (re.compile(r"\n|[.!?]\s|[。！？]"), re.compile(r"\s"))


def read_haystack(path: str) -> str:
    try:
        with Path(path).expanduser().open(encoding="utf-8-sig") as file:
            text = file.read(_LARGEST_HAYSTACK).strip()
    except UnicodeError:
        raise KVCError(f"The haystack {path} is not UTF-8 text. Save it as that.") from None
    if not text:
        raise KVCError(f"The haystack {path} is empty. Name a text file, or drop data.path.")
    return text


def between_sentences(sentences: list[str], depth: float) -> tuple[str, str]:
    place = round(len(sentences) * depth / 100)
    return "".join(f"{text} " for text in sentences[:place]), "".join(f" {text}" for text in sentences[place:])


class Haystack:
    """A user's text, repeated as often as a prompt of `length` tokens needs."""

    def __init__(self, text: str, length: int, tokenizer: Any) -> None:
        self._text, self._length, self._tokenizer = text[: _WIDEST_TOKEN * length], length, tokenizer
        self._sentences = re.split(r"(?<=[.!?])\s+", self._text)

    def of_sentences(self, size: int, depth: float) -> tuple[str, str]:
        """`size` whole sentences, with the needle at `depth` percent of their number."""
        return between_sentences([self._sentences[index % len(self._sentences)] for index in range(size)], depth)

    def of_tokens(self, size: int, depth: float) -> tuple[str, str]:
        """`size` tokens, with the needle within 1% of `depth` percent of them."""
        text, starts = self._tokenised
        size = min(size, len(starts) - 1)
        text, token, leeway = text[: starts[size]], round(size * depth / 100), size // 100
        place = starts[token]
        if 0 < token < size:
            low, high = starts[max(token - leeway, 0)], starts[min(token + leeway, size)]
            for pattern in _BREAKS:
                if ends := [found.end() for found in pattern.finditer(text, low, high)]:
                    place = min(ends, key=lambda end: abs(end - starts[token]))
                    break
        before, after = text[:place], text[place:]
        gap = "\n" if before.endswith("\n") else " "
        return before and before.removesuffix(gap) + gap, after and gap + after.removeprefix(gap)

    def true_depth(self, before: str, after: str) -> float:
        """In percent of the filler's tokens."""
        counts = [len(self._encode(text)["input_ids"]) for text in (before, after)]
        return 100 * counts[0] / max(sum(counts), 1)

    @functools.cached_property
    def _tokenised(self) -> tuple[str, list[int]]:
        """More text than a prompt holds, and the character at which each of its tokens starts."""
        has_offsets, characters = self._tokenizer.is_fast, 2 * self._length
        while characters <= _WIDEST_TOKEN * self._length:
            text = (f"{self._text}\n" * (characters // len(self._text) + 1))[:characters]
            encoded = self._encode(text, return_offsets_mapping=has_offsets)
            if (count := len(encoded["input_ids"])) > self._length:
                if has_offsets:
                    return text, [0, *(start for start, _ in encoded["offset_mapping"][1:])]
                return text, [len(text) * token // count for token in range(count)]
            characters *= 2
        raise KVCError(f"The haystack gives under one token for {_WIDEST_TOKEN} characters. Name another text.")

    def _encode(self, text: str, **options: bool) -> Any:
        return self._tokenizer(text, add_special_tokens=False, verbose=False, **options)

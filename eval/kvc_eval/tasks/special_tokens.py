"""Records that quote a model's special tokens, such as <|im_end|>: `data.special_tokens`.

By default the model gets that control token, as in kvpress, and the run counts such places. A run that takes them as
text is stored apart, and its tables say so.
"""

import dataclasses
import json
import re
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

from kvc import KVCError
from kvc_eval.tasks.doubts import some_of
from kvc_eval.tasks.records import Record

SPECIAL_TOKENS = ("control", "text")
_BREAK = "\ufdd0\ufdef"  # two noncharacters, which Unicode keeps for a program's own use


class SpecialTokens:
    """Tokenises a prompt. With `as_text`, a special token that was `quoted` stays text, and all others act as ever.

    Quoting puts a break inside the token's text, so that the tokenizer does not find it. The tokenizer's normaliser,
    which runs after that search, takes the break out. So the prompt is still tokenised in one piece.
    """

    def __init__(self, tokenizer: Any, as_text: bool = False) -> None:
        if as_text and not hasattr(tokenizer, "backend_tokenizer"):
            raise KVCError("data.special_tokens=text needs a model with a tokenizer.json. Drop that setting.")
        self._tokenizer, self._as_text = tokenizer, as_text

    @cached_property
    def ids(self) -> dict[str, int]:
        """By text. Tags of the chat template count too: Qwen3's <think> is not marked as special."""
        if self._tokenizer.split_special_tokens:  # its own setting keeps them all text
            return {}
        template = str(self._tokenizer.chat_template or "")
        return {
            token.content: number
            for number, token in self._tokenizer.added_tokens_decoder.items()
            if len(token.content) > 1
            and (token.special or (re.fullmatch(r"<.+>|\[.+\]", token.content) and token.content in template))
        }

    def quoted(self, text: str) -> str:
        return self._first_character.sub(rf"\g<0>{_BREAK}", text) if self._as_text else text

    def quoted_record(self, record: Record) -> Record:
        """The answer's prefix speaks for the model, so it may hold the model's tokens."""
        return dataclasses.replace(record, context=self.quoted(record.context), input=self.quoted(record.input))

    def encode(self, text: str, special: bool) -> list[int]:
        if self._as_text and _BREAK in text:
            return self._dropping_breaks.encode(text, add_special_tokens=special).ids
        return self._tokenizer(text, add_special_tokens=special, verbose=False)["input_ids"]

    def announce(self, records: Sequence[Record], say: Callable[[str, str], None]) -> None:
        if self._as_text:
            return
        texts = {text for record in records for text in (record.context, record.input)}
        quotes = {text: self._token.findall(text) for text in texts}
        if quoting := [record for record in records if quotes[record.context] or quotes[record.input]]:
            found = [token for record in quoting for token in (*quotes[record.context], *quotes[record.input])]
            times = "once" if len(found) == 1 else f"{len(found)} times"
            say(
                "special tokens",
                f"The text of a special token, such as {found[0]}, stands {times} in {some_of(quoting, len(records))}. "
                "The model gets the control token, as in kvpress. To keep it text, set data.special_tokens=text.",
            )

    @cached_property
    def _token(self) -> re.Pattern[str]:
        return re.compile("|".join(map(re.escape, sorted(self.ids, key=len, reverse=True))) or "(?!)")

    @cached_property
    def _first_character(self) -> re.Pattern[str]:
        return re.compile(f"(?={self._token.pattern}).", re.DOTALL)

    @cached_property
    def _dropping_breaks(self) -> Any:
        from tokenizers import Tokenizer

        saved = json.loads(self._tokenizer.backend_tokenizer.to_str())
        drop = {"type": "Replace", "pattern": {"String": _BREAK}, "content": ""}
        saved["normalizer"] = {"type": "Sequence", "normalizers": list(filter(None, [drop, saved["normalizer"]]))}
        for token in saved["added_tokens"]:
            if token["content"] in self.ids:
                token["normalized"] = False  # or it is searched for after the break is gone
        return Tokenizer.from_str(json.dumps(saved | {"truncation": None, "padding": None}))

"""Perplexity on plain text, in consecutive windows: each has a context to compress, and tokens to score after it.

Each length has at most `limit` windows, from the text's start. A text file is in UTF-8, gzipped or not. Rows and files
are joined by a blank line. `engine=vllm` is refused.
"""

import hashlib
import itertools
from array import array
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from kvc import KVCError, require_int, unknown
from kvc_eval.tasks import plain_text, sources
from kvc_eval.tasks.generated import require_lengths
from kvc_eval.tasks.layout import Heading, Layout
from kvc_eval.tasks.likelihood import IDLE_KEYS, LIKELIHOOD, scoring
from kvc_eval.tasks.prompts import Prompter, PromptRules, TokenisedPrompt
from kvc_eval.tasks.records import Record, Reference
from kvc_eval.tasks.special_tokens import SpecialTokens
from kvc_eval.tasks.task import Setup, Task

_COLUMN_NAMES = ("text", "context")
_DRAFT_ROOM = 64  # a draft is cut to the answer's limit, and a short continuation must not change a method


class Windows:
    """Each begins with the model's start tokens, which count in its length. No token of the text is in two."""

    def __init__(self, start: list[int], continuation: int) -> None:
        self.start, self.continuation = start, continuation
        self.tokens = array("i")  # of the text

    def stride(self, length: int) -> int:
        return length - len(self.start) + self.continuation

    def count(self, length: int) -> int:
        return len(self.tokens) // self.stride(length)

    def cut(self, length: int, index: int) -> tuple[list[int], Sequence[int]]:
        """The context, and the tokens to score."""
        end = (index + 1) * self.stride(length)
        context = self.tokens[end - self.stride(length) : end - self.continuation]
        return [*self.start, *context], self.tokens[end - self.continuation : end]


class WindowPrompter(Prompter):
    """A subset is named by its length."""

    def __init__(self, windows: Windows, setup: Setup, end_token_ids: Sequence[int], rules: PromptRules) -> None:
        super().__init__(setup.tokenizer, end_token_ids, setup.context, rules, setup.chat)
        self._windows = windows

    def new_tokens(self, subset: str, records_own: int | None = None) -> int:
        return self._windows.continuation

    def prompt_limit(self, subset: str) -> int:
        return int(subset)

    def build(self, record: Record) -> TokenisedPrompt:
        context, scored_ids = self._windows.cut(int(record.subset), record.index)
        room = min(_DRAFT_ROOM, self.context - len(context))
        return scoring(TokenisedPrompt(context, [], room, self.end_token_ids, True, cut=False), scored_ids)


class Perplexity(Task):
    title = "Perplexity"
    metric = LIKELIHOOD
    reads = ("path", "name", "lengths", "continuation", "columns", "config", "split", "revision")
    limit_keys = "data.lengths=[{}]", "data.continuation={}"

    @property
    def idle_keys(self) -> Sequence[str]:
        return (*IDLE_KEYS, "chat", "question", "history", "max_prompt_tokens", "max_new_tokens", "new_tokens")

    def check(self) -> None:
        if not self.data.path:
            raise KVCError("data=perplexity needs data.path: a text file, a folder, a table or a set on the hub.")
        require_lengths(self.data.lengths)
        if not self.data.lengths or min(self.data.lengths) < 2:
            raise KVCError("data=perplexity needs data.lengths: each context's tokens, 2 or more, as in [2048].")
        require_int("data.continuation", self.data.continuation, 1)
        for name in self.data.columns.keys() - _COLUMN_NAMES:
            raise KVCError(f"data.columns: {unknown('field', name, _COLUMN_NAMES[:1])}")
        if self.config.subsets not in (["all"], ["paper"]):
            raise KVCError("The subsets of data=perplexity are its lengths. Drop subsets, and set data.lengths.")

    @property
    def rules(self) -> PromptRules:
        return PromptRules(wrapper="none")

    def load(self, setup: Setup) -> dict[str, list[Record]]:
        lengths, continuation, limit = sorted(set(self.data.lengths)), self.data.continuation, self.config.limit
        if lengths[-1] + continuation > setup.context:
            raise KVCError(
                f"A length of {lengths[-1]:,} and a continuation of {continuation:,} pass the model's "
                f"{setup.context:,} positions. Lower data.lengths or data.continuation."
            )
        special_tokens = setup.special_tokens or SpecialTokens(setup.tokenizer)
        self._windows = windows = Windows(_start_tokens(special_tokens), continuation)
        self._start_text = "".join(setup.tokenizer.convert_ids_to_tokens(windows.start))
        stride = windows.stride(lengths[-1])
        pieces = plain_text.token_pieces(
            self._text(setup), lambda text: special_tokens.encode(special_tokens.quoted(text), special=False)
        )
        for piece in pieces:
            windows.tokens.extend(piece)
            if limit and len(windows.tokens) >= limit * stride:
                del windows.tokens[limit * stride :]
                break
        if len(windows.tokens) < stride:
            raise KVCError(
                f"{self.data.path} has {len(windows.tokens):,} tokens, and one window needs {stride:,}. Name a longer "
                "text, or lower data.lengths or data.continuation."
            )
        self._announce(special_tokens, lengths[-1], setup)
        return {str(length): self._records(length, setup) for length in lengths}

    def prompter(self, setup: Setup, end_token_ids: Sequence[int], records: Mapping[str, Sequence[Record]]) -> Prompter:
        return WindowPrompter(self._windows, setup, end_token_ids, self.rules)

    def tokenised(self, record: Record, builder: Prompter) -> TokenisedPrompt:
        return builder.build(record)

    def record_hash(self, record: Record) -> str:
        return record.context

    def early_settings(self) -> dict[str, Any]:
        return super().early_settings() | {"continuation": self.data.continuation}

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"continuation": self.data.continuation, "start_token": self._start_text}

    def layout(self, records: Mapping[str, Sequence[Record]]) -> Layout:
        return Layout({subset: Heading(f"After {int(subset):,}", "", self.data.continuation) for subset in records})

    @classmethod
    def marks(cls, settings: Mapping[str, Any]) -> list[str]:
        start = settings["start_token"]
        return [
            f"{cls.title} of {settings['continuation']:,} tokens after each context",
            f"each begins with {start}" if start else "no start token",
            f"data: {settings['data']}",
        ]

    def _records(self, length: int, setup: Setup) -> list[Record]:
        """A window lives on as tokens, which no text gives back exactly. A digest of them stands for its context."""
        records = []
        for index in itertools.islice(range(self._windows.count(length)), self.config.limit):
            context, scored_ids = self._windows.cut(length, index)
            name = hashlib.sha256(str([context, list(scored_ids)]).encode()).hexdigest()[:16]
            shown = setup.tokenizer.decode(list(scored_ids), clean_up_tokenization_spaces=False)
            records.append(Record(str(length), f"#{index}", name, "", Reference([shown]), index))
        return records

    def _text(self, setup: Setup) -> Iterator[str]:
        data, path = self.data, Path(str(self.data.path)).expanduser()
        if files := plain_text.text_files(path, data.split, setup.say):
            self.data_name = sources.local_name(path, data.split)
            return plain_text.joined(map(plain_text.read_text, files))
        if path.suffix == ".txt":
            raise KVCError(f"data.path {path} does not exist. Name a text file.")
        column = next((str(name) for name in data.columns.values() if name), None)
        self.data_name, parts = sources.named_parts(data, setup.say, [column or "text"])
        if column:
            self.data_name += f", column {column}"
        return plain_text.joined([text] for _, rows in parts for text in plain_text.column_texts(rows, column))

    def _announce(self, special_tokens: SpecialTokens, longest: int, setup: Setup) -> None:
        if (count := self._windows.count(longest)) < (self.config.limit or 0):
            setup.say("windows", f"At a length of {longest:,}, the text fills only {count:,} of the windows asked for.")
        texts = {number: text for text, number in special_tokens.ids.items()}
        if quoted := [texts[token] for token in self._windows.tokens if token in texts]:
            setup.say(
                "special tokens",
                f"The text gives {len(quoted):,} control tokens, such as {quoted[0]}. To keep any that it quotes as "
                "text, set data.special_tokens=text.",
            )


def _start_tokens(special_tokens: SpecialTokens) -> list[int]:
    """What the tokenizer itself puts before a text."""
    bare, whole = (special_tokens.encode("a", special) for special in (False, True))
    return whole[: whole.index(bare[0])]

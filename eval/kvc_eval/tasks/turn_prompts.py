"""A conversation's prompts: the tokens of each turn templated afresh, as one compressed part and all that follows.

The first user message is the context and the first question, with nothing between them. Where a template rewrites
earlier turns, as Qwen3's drops thoughts, only the tokens after the first change are fed again.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kvc import KVCError, common_length
from kvc_eval.tasks.chat import MARK
from kvc_eval.tasks.chat_messages import Message
from kvc_eval.tasks.likelihood import reference_ids
from kvc_eval.tasks.prompts import Prompter, TokenisedPrompt
from kvc_eval.tasks.records import Record
from kvc_eval.tasks.task import Task

_STAND_IN = "x"  # for an answer that is not known yet
_SPARE_TOKENS = 8  # the text of an answer may come to more tokens than the model wrote it in
_UNSETTLED_TOKENS = 2  # a prompt's last tokens may merge with the answer's first
_TAIL_CHARACTERS = 2000  # of the compressed part, which are tokenised again with each turn
_LEAST_KEPT = 32  # tokens of a context that is cut to make room for the turns


class TurnPrompts:
    """For turns that share one compressed part. It refuses those that the model has no room for."""

    def __init__(self, task: Task, builder: Prompter, turns: Sequence[Record]) -> None:
        self._task, self._builder, self._turns, self._history = task, builder, turns, task.config.history
        self._references = [self._spoken(record) for record in turns]
        self._head = self._head_text()
        head_ids = self._encode(self._head)
        self._anchor, self._skipped, self._tail_start = self._short_cut(head_ids)
        self._require_room(self._reach_of(len(turns) - 1, self._tail(len(turns) - 1), len(head_ids)), len(head_ids))
        tails = [self._tail(place) for place in range(len(turns))]
        # A token may span the end of the compressed part, and every turn feeds at least one after it.
        own = head_ids[self._tail_start :]
        shared = min(min(common_length(own, tail), len(tail) - 1) for tail in tails)
        self._settled, length = own[:shared], self._tail_start + shared
        self._questions = [tail[shared:] for tail in tails]
        self.reach = max(self._reach_of(place, tail, length) for place, tail in enumerate(tails))
        limit = min(self._require_room(self.reach, length), builder.prompt_limit(turns[0].subset))
        self.cut = length > limit
        kept = [slice(0, limit // 2), slice(length - (limit - limit // 2), length)] if self.cut else [slice(0, length)]
        self.token_ids: Any = np.concatenate([head_ids[part] for part in kept])

    def prompt(self, place: int, own_replies: Sequence[str] = ()) -> tuple[TokenisedPrompt, int]:
        """With how many of its question's tokens the next turn begins. `own_replies` are for history=own."""
        is_last, question = place + 1 == len(self._turns), self._questions[place]
        if self._history == "own":
            question = self._question(place, own_replies)
        if self._history == "none":
            shared = 0
        elif is_last:
            shared = len(question)
        elif self._history == "own":
            following = self._question(place + 1, [*own_replies, self._references[place]])
            shared = common_length(question, following) - _UNSETTLED_TOKENS
        else:
            shared = common_length(question, self._questions[place + 1])
        rules = self._new_tokens(place), self._builder.end_token_ids, True
        prompt = TokenisedPrompt(self.token_ids, question, *rules, self.cut, scored_ids=self._scored(place, question))
        return prompt, max(min(shared, len(question) - 1), 0)

    def _spoken(self, record: Record) -> str:
        """The assistant's message of a turn, for as long as no answer of the model's is known."""
        if self._history == "own":
            return self._builder.answer_prefix(record) + _STAND_IN
        return self._builder.special_tokens.quoted(record.reply)

    def _head_text(self) -> str:
        """The prompt up to where it is compressed."""
        first = self._turns[0]
        document, question = self._builder.texts(self._builder.special_tokens.quoted_record(first))
        shown = document + question if first.shows_question(self._builder.rules.question) else document
        return self._render([shown + MARK], []).rpartition(MARK)[0]

    def _short_cut(self, head_ids: Any) -> tuple[int, int, int]:
        """A long context is tokenised once. Turns are tokenised from near its end, and their first tokens skipped.

        Returns that character, how many are skipped, and the place of the next in the whole prompt. Tokens depend only
        on the text near them. Where the head's last ones show otherwise, all three are 0.
        """
        anchor = max(len(self._head.rstrip()) - _TAIL_CHARACTERS, 0)
        tail = self._encode(self._head[anchor:])
        is_alike = common_length(tail[::-1], head_ids[::-1]) > len(tail) // 2 >= _LEAST_KEPT
        if not (anchor and is_alike):
            return 0, 0, 0
        return anchor, len(tail) - len(tail) // 2, len(head_ids) - len(tail) // 2

    def _tail(self, place: int, replies: Sequence[str] | None = None) -> Any:
        """A turn's tokens, from `_tail_start` on."""
        builder, record = self._builder, self._turns[place]
        heard = [record] if self._history == "none" else self._turns[: place + 1]
        first, *later = map(builder.special_tokens.quoted_record, heard)
        questions = ["".join(builder.texts(first)), *map(self._task.follow_up, later)]
        text = self._render(questions, (self._references if replies is None else replies)[: len(later)])
        if not text.startswith(self._head.rstrip()):
            raise KVCError(
                f"{record.subset} {record.id}: the text up to the end of the context differs from the first turn's, so "
                "no compression serves both. If the chat template moves the system message, drop that message."
            )
        return self._encode(text[self._anchor :] + builder.answer_prefix(record))[self._skipped :]

    def _question(self, place: int, replies: Sequence[str]) -> Any:
        tail = self._tail(place, replies)
        if common_length(self._settled, tail) < len(self._settled):
            raise ValueError("an earlier answer merges with the last tokens that were compressed")
        return tail[len(self._settled) :]

    def _render(self, questions: Sequence[str], replies: Sequence[str]) -> str:
        builder, first = self._builder, self._turns[0]
        assert first.conversation
        system = first.conversation.system and builder.special_tokens.quoted(first.conversation.system)
        if builder.chat.wrapper == "none" or not builder.wraps(first.subset):
            return self._plain_text(system, questions, replies)
        messages: list[Message] = [] if system is None else [{"role": "system", "content": system}]
        for question, reply in zip(questions, replies, strict=False):
            messages += [{"role": "user", "content": question}, {"role": "assistant", "content": reply}]
        try:
            return builder.chat.render([*messages, {"role": "user", "content": questions[-1]}])
        except KVCError as error:
            raise KVCError(f"{first.subset} {first.conversation.id}: {error}") from error

    def _plain_text(self, system: str | None, questions: Sequence[str], replies: Sequence[str]) -> str:
        """For a base model. A space parts a reference from a cue such as "A:", and a line break ends each answer."""
        closing = self._builder.plain_closing
        parts = [self._builder.tokenizer.bos_token or "", f"{system}\n\n" if system else ""]
        for question, reply in zip(questions, replies, strict=False):
            touches = not ((question + closing)[-1:].isspace() or reply[:1].isspace())
            parts += [question, closing, " " if touches and self._history != "own" else "", reply, "\n"]
        return "".join([*parts, questions[-1], closing])

    def _encode(self, text: str) -> Any:
        return np.array(self._builder.special_tokens.encode(text, special=False), dtype=np.int32)

    def _new_tokens(self, place: int) -> int:
        record = self._turns[place]
        return self._builder.new_tokens(record.subset, record.max_new_tokens)

    def _scored(self, place: int, before: Any) -> list[int]:
        if not self._task.scores_likelihood:
            return []
        return reference_ids(self._builder, before, self._task.reference(self._turns[place]))

    def _reach_of(self, place: int, tail: Any, compressed: int) -> int:
        """The most tokens that a turn feeds after the first `compressed`."""
        unknown = sum(self._new_tokens(p) + _SPARE_TOKENS for p in range(place)) if self._history == "own" else 0
        answer = max(self._new_tokens(place), len(self._scored(place, tail)))
        return self._tail_start + len(tail) - compressed + unknown + answer - 1

    def _require_room(self, reach: int, compressed: int) -> int:
        """Returns the positions that are left for the compressed part."""
        context, first = self._builder.context, self._turns[0]
        if (room := context - reach - 1) < min(compressed, _LEAST_KEPT):
            assert first.conversation
            raise KVCError(
                f"{first.subset} {first.conversation.id}: the conversation outgrows the model. Its turns take "
                f"{reach + 1:,} tokens, which leave its context no room in the model's {context:,} positions. Remove "
                "turns, lower max_new_tokens, or use a model with a longer context."
            )
        return room

"""How a prompt is wrapped for chat, and how an answer is told from the thoughts before it."""

from collections.abc import Callable, Sequence
from datetime import datetime
from functools import cached_property
from typing import Any

from kvc import KVCError, first_line
from kvc_eval.tasks.chat_messages import Message
from kvc_eval.tasks.thoughts import COMMON_MARKS, Marks, marks_in, tags_in

WRAPPERS = ("template", "none", "llama3")
DATE = datetime(2024, 7, 26)  # some templates print the date, and a prompt must not change with the day
MARK = "\ue000"  # a private-use character, by which a place is found again in what a template wrote

_LLAMA3 = (
    "<|begin_of_text|><|start_header_id|>user<|end_header_id|>\n\n",
    "<|eot_id|>\n<|start_header_id|>assistant<|end_header_id|>",
)
# A template is given plain data only, so its clock is replaced from within, by a macro of the same name.
_CLOCK = (
    "{% macro strftime_now(form) %}{% set shown = namespace(text=form.replace('%%', '\ue001')) %}"
    "{% for code, text in clock %}{% set shown.text = shown.text.replace(code, text) %}{% endfor %}"
    "{{ shown.text.replace('\ue001', '%') }}{% endmacro %}\n"
)
_CLOCK_CODES = [f"%{flag}{letter}" for flag in ("", "-") for letter in "aAbBcCdDeFGhHIjmMpSTuUVwWxXyYzZf"]


class Chat:
    def __init__(
        self,
        tokenizer: Any,
        wrapper: str = "template",
        system: str | None = None,
        thinking: bool | None = False,
        date: datetime | None = DATE,
    ) -> None:
        """`thinking=None` and `date=None` leave those to the template, as runs without them in their key did."""
        self.tokenizer, self.system, self.thinking, self.date = tokenizer, system, thinking, date
        self.wrapper = "none" if wrapper == "template" and not tokenizer.chat_template else wrapper
        self.lacks_template = self.wrapper != wrapper

    def wrap(self, text: str) -> str:
        if self.wrapper != "template":
            return text.join(_LLAMA3) if self.wrapper == "llama3" else text
        return self._templated([{"role": "user", "content": text}])

    def render(self, messages: Sequence[Message]) -> str:
        """The prompt for the next reply, to be tokenised without special tokens. It refuses what the template drops."""
        if self.wrapper != "template":
            raise KVCError("The model has no chat template for these messages. Use an instruction-tuned model.")
        marked = [message | {"content": f"{MARK}{place}{MARK}"} for place, message in enumerate(messages)]
        try:
            shown, text = self._templated(marked), self._templated(messages)
        except Exception as error:  # a template can raise what it likes
            cause = first_line(error).rstrip(".")
            raise KVCError(f"The model's chat template refuses these messages: {cause}. Change them.") from error
        for number, message in enumerate(marked, 1):
            if message["content"] not in shown:
                raise KVCError(
                    f"The model's chat template leaves out message {number} of {len(marked)}, from the "
                    f"{message['role']}. Remove that message, or mend the template."
                )
        return text

    def _templated(self, messages: Sequence[Message]) -> str:
        """Their own system message takes the place of `system`."""
        if self.system is not None and messages[0]["role"] != "system":
            messages = [{"role": "system", "content": self.system}, *messages]
        variables: dict[str, Any] = {"date_string": f"{DATE.day} Jul {DATE.year}"}
        if self.date and "strftime_now" in (template := self.tokenizer.get_chat_template()):
            clock = [(code, self.date.strftime(code)) for code in _CLOCK_CODES]
            variables |= {"chat_template": _CLOCK + template, "clock": clock}
        variables |= {} if self.thinking is None else {"enable_thinking": self.thinking}
        return self.tokenizer.apply_chat_template([*messages], tokenize=False, add_generation_prompt=True, **variables)

    @cached_property
    def parts(self) -> tuple[str, str]:
        """What stands before the user's text, and after it."""
        remedy = "Drop chat.system." if self.system is not None else "Mend the template."
        try:
            opening, found, closing = self.wrap(MARK).partition(MARK)
        except Exception as error:  # a template can raise what it likes
            raise KVCError(f"The model's chat template fails: {first_line(error).rstrip('.')}. {remedy}") from error
        shows_system = self.wrapper != "template" or (self.system or "").strip() in opening + closing
        if not (found and shows_system):
            raise KVCError(
                f"The model's chat template leaves out the {'system' if found else 'user'} message. {remedy}"
            )
        return opening, closing

    def around(self, text: str) -> tuple[str, str]:
        """The message up to the end of `text`, which a template may trim, and what follows it."""
        self.parts  # noqa: B018 - refuses a template that fails
        head, _, closing = self.wrap(text + MARK).rpartition(MARK)
        return head, closing

    def differs_under(self, thinking: bool | None) -> bool:
        return Chat(self.tokenizer, self.wrapper, self.system, thinking).parts != self.parts

    @property
    def prints_date(self) -> bool:
        return (
            Chat(self.tokenizer, self.wrapper, self.system, self.thinking, datetime(2031, 1, 1, 13, 1, 1)).parts
            != self.parts
        )

    @cached_property
    def own_marks(self) -> list[Marks]:
        """The marks of thoughts that the template writes, and any tag that it writes only with or without thinking."""
        if self.wrapper != "template":
            return []
        template = self.tokenizer.get_chat_template()
        on, off = (Chat(self.tokenizer, self.wrapper, self.system, thinking).parts[1] for thinking in (True, False))
        switched = [
            (start, end)
            for start, end in tags_in(on + off)
            if end in template and (on.count(start), on.count(end)) != (off.count(start), off.count(end))
        ]
        return list(dict.fromkeys(filter(None, [*switched, marks_in(on), marks_in(template)])))

    @property
    def opens_thoughts(self) -> bool:
        closing = self.parts[1]
        return any(closing.rfind(start) > closing.rfind(end) for start, end in (*self.own_marks, *COMMON_MARKS))

    @property
    def hidden_marks(self) -> Marks | None:
        """Uncommon marks that an answer's text alone does not give away."""
        added = self.tokenizer.added_tokens_decoder.values()
        special = {token.content for token in added if token.special}
        for marks in (marks for marks in self.own_marks if marks not in COMMON_MARKS):
            if self.opens_thoughts or special.intersection(marks) or marks_in("".join(marks)) != marks:
                return marks
        return None

    def notices(self, unwrapped: Sequence[str], any_wrapped: bool) -> dict[str, str]:
        """`unwrapped` are the subsets that get no wrapper whatever the model."""
        found = {}
        settings = {"chat.system": self.system is not None, "chat.thinking": self.thinking}
        asked = " and ".join(name for name, is_set in settings.items() if is_set)
        if self.lacks_template and any_wrapped:
            found["template"] = (
                "The tokenizer has no chat template, so prompts get no chat wrapper. That suits a base model. "
                "For an instruct model, restore its chat_template.jinja or tokenizer_config.json."
            )
        if asked and self.wrapper != "template":
            found["chat"] = f"No prompt is changed by {asked}: the tokenizer's chat template is not in use."
        elif asked and unwrapped:
            found["chat"] = f"{', '.join(unwrapped)}: no chat wrapper is used, so no prompt is changed by {asked}."
        if self.wrapper == "template" and any_wrapped:
            if self.thinking and not (self.opens_thoughts or self.differs_under(False)):
                found["thinking"] = "chat.thinking changes no prompt: this chat template does not read enable_thinking."
            elif not self.thinking and self.opens_thoughts:
                found["thinking"] = (
                    "This chat template always opens the model's thoughts, so they are scored as the answer. "
                    "Set chat.thinking=true, and raise new_tokens."
                )
        return found

    def split_answer(
        self, token_ids: Sequence[int], decode: Callable[[Sequence[int]], str], wrapped: bool
    ) -> tuple[str, str, bool]:
        """The thoughts, the answer after them, and whether the thoughts came to an end."""

        def with_marks(count: int) -> str:  # a mark can be a special token, which `decode` leaves out
            return self.tokenizer.decode(token_ids[:count], clean_up_tokenization_spaces=False)

        whole = with_marks(len(token_ids))
        marks = marks_in(whole, self.own_marks)
        if marks is None and not (wrapped and self.opens_thoughts):
            return "", decode(token_ids), True
        if marks is None or marks[0] in whole.rpartition(marks[1])[2] or marks[1] not in whole:
            return decode(token_ids), "", False
        end = marks[1]
        ends, low, high = whole.count(end), 0, len(token_ids)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if with_marks(middle).count(end) == ends else (middle, high)
        thoughts, text = decode(token_ids[:high]), decode(token_ids)
        overshoot = len(with_marks(high).rpartition(end)[2])  # the last token may go on past the mark
        cut = len(thoughts) - overshoot
        return text[:cut].removesuffix(end), text[cut:].lstrip("\n"), True

"""From a request's prompts or messages to token ids."""

from typing import Any, NamedTuple

from kvc import KVCError, common_length
from kvc_eval.config import ChatConfig
from kvc_eval.serving.bodies import ChatBody, CompletionBody
from kvc_eval.serving.refusal import Refusal
from kvc_eval.tasks.chat import Chat
from kvc_eval.tasks.chat_messages import Message, read_messages

_MARK = "\ue002"
_CUT_TOKENS = 256  # more than a cut through a text can add to the tokens before it


class Tokenised(NamedTuple):
    token_ids: list[int]
    context_tokens: int | None
    added_tokens: int = 0


def listed_prompts(prompt: Any) -> list[Any]:
    """A prompt is a text or token ids, and a request has one, or a list of them."""
    is_list = isinstance(prompt, list) and len(prompt) > 0 and isinstance(prompt[0], str | list)
    return prompt if is_list else [prompt]


class Tokeniser:
    def __init__(self, tokenizer: Any, vocab_size: int, most_tokens: int, chat: ChatConfig) -> None:
        self._tokenizer, self._vocab_size, self._most, self._chat = tokenizer, vocab_size, most_tokens, chat
        plain, whole = (self._tokenizer("a", add_special_tokens=on)["input_ids"] for on in (False, True))
        self._added = whole.index(plain[0])

    def prompt(self, prompt: Any, body: CompletionBody) -> Tokenised:
        if isinstance(prompt, str):
            token_ids = self._encode(prompt, body.add_special_tokens, "prompt")
            return Tokenised(token_ids, body.context_tokens, self._added if body.add_special_tokens else 0)
        if not isinstance(prompt, list) or not all(type(token) is int for token in prompt):
            raise Refusal("prompt must be a text, a list of token ids, or a list of either.", "prompt")
        self._require_short(len(prompt), "prompt")
        self.require_known(prompt, "prompt")
        return Tokenised(prompt, body.context_tokens)

    def messages(self, body: ChatBody) -> Tokenised:
        """A mark changes no token. The context ends with the last token that lies wholly before it."""
        text, special = self._render(body.messages, body), not self._tokenizer.chat_template
        token_ids = self._encode(text, special, "messages")
        if (marked := _with_mark(body.messages)) is None:
            return Tokenised(token_ids, body.context_tokens)
        if body.context_tokens is not None:
            raise Refusal("Both cache_control and context_tokens say where the context ends. Send one.", "messages")
        head = self._encode(text[: common_length(text, self._render(marked, body))], special, "messages")
        return Tokenised(token_ids, common_length(head, token_ids))

    def require_known(self, token_ids: list[int], param: str) -> None:
        if token_ids and not 0 <= min(token_ids) <= max(token_ids) < self._vocab_size:
            raise Refusal(f"{param} has a token id outside the model's {self._vocab_size:,}.", param)

    def _render(self, given: Any, body: ChatBody) -> str:
        thinking = body.chat_template_kwargs.enable_thinking
        chat = Chat(
            self._tokenizer, "template", self._chat.system, self._chat.thinking if thinking is None else thinking
        )
        try:
            messages = read_messages(given, "The request", alternating=False)
            begun = _begun_answer(messages, body)
            if chat.lacks_template and [message["role"] for message in messages] == ["user"]:
                return chat.wrap(messages[0]["content"]) + begun  # as the runner prompts a base model
            return chat.render(messages) + begun
        except KVCError as error:
            raise Refusal(str(error), "messages") from None

    def _encode(self, text: str, special: bool, param: str) -> list[int]:
        """A text far past the limit is refused from its beginning: all of it would take seconds, and a GiB."""
        size = 8 * (self._most + _CUT_TOKENS)
        while True:
            token_ids = self._tokenizer(text[:size], add_special_tokens=special, verbose=False)["input_ids"]
            self._require_short(len(token_ids) - (_CUT_TOKENS if size < len(text) else 0), param)
            if size >= len(text):
                return token_ids
            size *= 2

    def _require_short(self, length: int, param: str) -> None:
        if length > self._most:
            message = f"A prompt is over this server's limit of {self._most:,} tokens. Shorten it."
            raise Refusal(message, param, code="context_length_exceeded")


def _begun_answer(messages: list[Message], body: ChatBody) -> str:
    """Takes a last message from the assistant off the list, since the answer continues it."""
    continues = len(messages) > 1 and messages[-1]["role"] == "assistant"
    for name, meant in (("continue_final_message", continues), ("add_generation_prompt", not continues)):
        if getattr(body, name) not in (None, meant):
            raise Refusal(f"The last message is continued if, and only if, it is the assistant's. Drop {name}.", name)
    return messages.pop()["content"] if continues else ""


def _with_mark(messages: list[dict[str, Any]]) -> list[dict[str, Any]] | None:
    """With a character after the last message or part that has `cache_control`. They have been checked."""
    for place, message in reversed(list(enumerate(messages))):
        content = message.get("content")
        parts = content if isinstance(content, list) else [{"type": "text", "text": content or ""}]
        ends = [end for end, part in enumerate(parts, 1) if isinstance(part, dict) and part.get("cache_control")]
        if ends or message.get("cache_control"):
            end = len(parts) if message.get("cache_control") else ends[-1]
            marked = message | {"content": [*parts[:end], {"type": "text", "text": _MARK}, *parts[end:]]}
            return [*messages[:place], marked, *messages[place + 1 :]]
    return None

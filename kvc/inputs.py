"""The forms in which a caller may give a prompt."""

import os
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from kvc.errors import KVCError, first_line

_FORMS = "Pass a string, chat messages, or token ids in a list, an array or a tensor."


def is_one_prompt(prompts: Any) -> bool:
    """Rather than a list of them. A plain list of ids counts as a list, and is then refused with the remedy."""
    if isinstance(prompts, str) or _is_chat(prompts):
        return True
    return getattr(prompts, "ndim", None) == 1


def token_ids_of(prompt: Any, tokenizer: Any, name: str, begins: bool = True) -> list[int]:
    """Text that `begins` a sequence gets the tokenizer's special tokens. `name` is the model's."""
    if isinstance(prompt, str) or _is_chat(prompt):
        if tokenizer is None:
            raise KVCError(f"{name} has no tokenizer. Save one there, or pass token ids.")
        if not isinstance(prompt, str):
            prompt, begins = _templated(prompt, tokenizer, name, begins), False
        return tokenizer(prompt, add_special_tokens=begins, verbose=False)["input_ids"]
    if isinstance(prompt, Mapping):
        raise KVCError(f"A prompt is a mapping. Pass its input_ids, without padding, or a list of messages. {_FORMS}")
    ids = prompt.tolist() if hasattr(prompt, "tolist") else prompt
    if getattr(prompt, "ndim", None) == 2 and len(ids) == 1:
        ids = ids[0]
    if not isinstance(ids, Sequence) or not all(isinstance(token, int | Integral) for token in ids):
        raise KVCError(f"A prompt is not one row of whole numbers. {_FORMS}")
    return list(map(int, ids))


def require_known_tokens(token_ids: Sequence[int], vocab_size: int) -> None:
    if len(token_ids) and not 0 <= np.min(token_ids) <= np.max(token_ids) < vocab_size:
        raise KVCError(f"A token id is outside the model's {vocab_size:,}. Use the model's own tokenizer.")


def common_length(first: Sequence[int] | str, second: Sequence[int] | str) -> int:
    """Returns the number of tokens with which both sequences begin."""
    if isinstance(first, str) and isinstance(second, str):  # NumPy would compare them whole
        return len(os.path.commonprefix([first, second]))  # noqa: RUF071 - these are no paths
    length = min(len(first), len(second))
    differing = np.flatnonzero(np.not_equal(first[:length], second[:length]))
    return int(differing[0]) if len(differing) else length


def _is_chat(prompt: Any) -> bool:
    return isinstance(prompt, list | tuple) and len(prompt) > 0 and isinstance(prompt[0], Mapping)


def _templated(messages: Any, tokenizer: Any, name: str, begins: bool) -> str:
    if not begins:
        raise KVCError("Chat messages can only begin a context. Go on with text or token ids.")
    if not getattr(tokenizer, "chat_template", None):
        raise KVCError(f"{name} has no chat template for these messages. Pass text, or use an instruction-tuned model.")
    if not all(isinstance(message, Mapping) and {"role", "content"} <= message.keys() for message in messages):
        raise KVCError("Each chat message needs a role and a content.")
    try:
        return tokenizer.apply_chat_template(list(messages), tokenize=False, add_generation_prompt=True)
    except Exception as error:  # a template raises what it likes
        raise KVCError(f"The chat template refuses these messages: {first_line(error)}") from error

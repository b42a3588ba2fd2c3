"""From tokens to text, by rules that do not move with transformers' version."""

from collections.abc import Sequence
from typing import Any

_SPACED = (" .", " ?", " !", " ,", " ' ", " n't", " 'm", " 's", " 've", " 're")


def decode_tokens(tokenizer: Any, token_ids: Sequence[int]) -> str:
    """Returns the text of these tokens, without special ones. A BPE tokenizer's spaces are part of its text, so they
    are never cleaned up.
    """
    text = tokenizer.decode(list(token_ids), skip_special_tokens=True, clean_up_tokenization_spaces=False)
    is_bpe = type(getattr(getattr(tokenizer, "backend_tokenizer", None), "model", None)).__name__ == "BPE"
    return clean_up_spaces(text) if tokenizer.clean_up_tokenization_spaces and not is_bpe else text


def clean_up_spaces(text: str) -> str:
    """Removes each space before punctuation or a contraction, as `clean_up_tokenization_spaces` asks."""
    for spaced in _SPACED:
        text = text.replace(spaced, spaced.strip())
    return text

"""How single tokens are spelt beside their log-probabilities."""

import re
from collections.abc import Sequence
from typing import Any

from transformers.convert_slow_tokenizer import bytes_to_unicode

from kvc_eval.serving.text import BROKEN

_BYTE_OF_LETTER = {letter: byte for byte, letter in bytes_to_unicode().items()}  # a byte-level BPE's alphabet


class Vocabulary:
    def __init__(self, tokenizer: Any) -> None:
        self._tokenizer = tokenizer
        self._lead = tokenizer("a", add_special_tokens=False)["input_ids"]  # a text's first token may lose its space
        self._spelt: dict[int, tuple[str, bytes]] = {}

    def decode(self, token_ids: Sequence[int]) -> str:
        """With special tokens."""
        return self._tokenizer.decode(list(token_ids), clean_up_tokenization_spaces=False)

    def spell(self, token: int) -> tuple[str, bytes]:
        """Its name and its bytes. A part of a character is named as OpenAI names it, such as bytes:\\xe2."""
        if token not in self._spelt:
            text = self.decode([*self._lead, token]).removeprefix(self.decode(self._lead))
            raw = self._bytes(token) if BROKEN in text else None
            name = "bytes:" + "".join(f"\\x{byte:02x}" for byte in raw) if raw else text
            self._spelt[token] = name, raw or text.encode()
        return self._spelt[token]

    def _bytes(self, token: int) -> bytes | None:
        piece = self._tokenizer.convert_ids_to_tokens(token)
        if re.fullmatch("<0x[0-9A-F]{2}>", piece):
            return bytes.fromhex(piece[3:5])
        if all(letter in _BYTE_OF_LETTER for letter in piece):
            return bytes(_BYTE_OF_LETTER[letter] for letter in piece)
        return None

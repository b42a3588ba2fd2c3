"""From tokens to text as transformers 4 did it for the paper's baseline rows. The code metric reads leading spaces.

Neither protocol's text depends on the version of transformers that is installed.
"""

import re
from collections.abc import Sequence
from typing import Any

from kvc import clean_up_spaces, decode_tokens

_BYTE = re.compile(r"<0x([0-9A-F]{2})>")
_SPACE = "▁"

MEANINGS = {
    "sentencepiece": "text is decoded as by the slow SentencePiece tokenizer, which drops two leading spaces, not one",
    "cleaned": "text loses the space before punctuation, as this tokenizer's settings asked of transformers 4",
}


def papers_decoding(tokenizer: Any) -> str | None:
    """One of MEANINGS, or None where the paper's way gives the same text as the plain one."""
    model: Any = getattr(getattr(tokenizer, "backend_tokenizer", None), "model", None)
    if type(model).__name__ != "BPE":
        return None
    word = next((piece for piece in tokenizer.tokenize("so the") if re.fullmatch(rf"{_SPACE}\w*", piece)), None)
    if model.byte_fallback and word and decode_tokens(tokenizer, tokenizer.convert_tokens_to_ids([word])) == word[1:]:
        return "sentencepiece"
    return "cleaned" if tokenizer.clean_up_tokenization_spaces else None


def decode_as(decoding: str | None, tokenizer: Any, token_ids: Sequence[int]) -> str:
    if decoding is None:
        return decode_tokens(tokenizer, token_ids)
    text = _sentencepiece(tokenizer, token_ids) if decoding == "sentencepiece" else decode_tokens(tokenizer, token_ids)
    return clean_up_spaces(text) if tokenizer.clean_up_tokenization_spaces else text


def _sentencepiece(tokenizer: Any, token_ids: Sequence[int]) -> str:
    special = {index for index, token in tokenizer.added_tokens_decoder.items() if token.special}
    pieces = [piece for piece in tokenizer.convert_ids_to_tokens([i for i in token_ids if i not in special]) if piece]
    opening = ""
    if pieces and pieces[0].startswith(_SPACE):  # the tokenizer's class takes a space off the first piece
        pieces[0] = pieces[0][1:]
        if tokenizer.backend_tokenizer.token_to_id(pieces[0]) is None:  # SentencePiece prints what is left as it is
            opening = pieces.pop(0)
    if pieces and not opening:  # and takes another off the start of the text
        pieces[0] = pieces[0].removeprefix(_SPACE)
    encoded = b"".join(
        bytes.fromhex(byte[1]) if (byte := _BYTE.fullmatch(piece)) else piece.replace(_SPACE, " ").encode()
        for piece in pieces
    )
    return opening + re.sub(
        "[\udc80-\udcff]", "\ufffd", encoded.decode(errors="surrogateescape")
    )  # one for each stray byte

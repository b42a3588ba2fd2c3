"""Names as people spell them, and as the operating system hands them over."""

import re
import unicodedata

_ESCAPED_BYTES = re.compile("[\udc80-\udcff]+")


def bare_name(name: str) -> str:
    """What `Max New Tokens`, `maxNewTokens` and `max_new_tokens` have in common."""
    folded = unicodedata.normalize("NFKC", name).casefold()
    return "".join(character for character in folded if unicodedata.category(character)[0] in "LMNS")


def from_system(text: str) -> str:
    """A file's name or an argument as text. Under an ASCII locale, Python leaves their UTF-8 undecoded."""
    return _ESCAPED_BYTES.sub(lambda run: run[0].encode(errors="surrogateescape").decode(errors="replace"), text)

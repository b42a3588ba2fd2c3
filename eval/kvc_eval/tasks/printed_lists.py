"""Lists that were saved as text, as JSON, Python or NumPy prints them."""

import ast
import json
import re
from typing import Any

from kvc import KVCError
from kvc_eval.io.jsonfiles import WrittenNumber

_TEXT = r"""'(?:[^'\\]++|\\.)*+'|"(?:[^"\\]++|\\.)*+\""""
_PLAIN = r"(?:[-+]?+(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?+\d++)?+|[Tt]rue|[Ff]alse)(?=[\s,\])])"
_ITEM = rf"{_TEXT}|\.\.\.|{_PLAIN}"
_NUMPY_SCALAR = r"np\.\w++\("  # NumPy 2 prints an item of a Python list as np.int64(3)
_TEXTS = re.compile(rf"\s*+\[(?:\s*+(?:{_TEXT})\s*+,?+)++\s*+\]\s*+", re.DOTALL)
_ITEMS = re.compile(rf"\s*+\[(?:\s*+(?:{_ITEM}|{_NUMPY_SCALAR}(?:{_ITEM})\))\s*+,?+)*+\s*+\]\s*+", re.DOTALL)
_NEXT_ITEM = re.compile(rf"(?:{_NUMPY_SCALAR})?+({_ITEM})", re.DOTALL)
_WITH_COMMAS = re.compile(rf"\s*+\[\s*+{_PLAIN}(?:\s*+,\s*+{_PLAIN})++\s*+\]\s*+")


def is_list_of_texts(text: str) -> bool:
    return _TEXTS.fullmatch(text) is not None


def is_list(text: str) -> bool:
    return _ITEMS.fullmatch(text) is not None and text.strip() != "[...]"


def may_be_one_value(text: str) -> bool:
    """[0, 1] is how Python prints two numbers, but also an interval, or what a program returns."""
    return _WITH_COMMAS.fullmatch(text) is not None


def read_list(text: str, what: str) -> list[Any]:
    """NumPy writes no commas, so Python itself would join the items."""
    try:
        return json.loads(text, parse_float=WrittenNumber)
    except ValueError:
        items = _NEXT_ITEM.findall(text)
    if "..." in items:
        raise KVCError(f"{what} is a list that was shortened with '...' when it was saved. Save it as JSON or Parquet.")
    try:
        return [_item(item) for item in items]
    except (ValueError, SyntaxError):
        raise KVCError(f"{what} is no readable list. Write it as JSON does.") from None


def _item(text: str) -> Any:
    if text[0] in "'\"":
        return ast.literal_eval(text.replace("\n", "\\n"))
    if text.isalpha():
        return text.lower() == "true"
    return int(text) if text.lstrip("+-").isdigit() else float(text)

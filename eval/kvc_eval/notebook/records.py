"""Records in memory become a file, so that they are read, checked and resumed as any other data are.

It lies under `results_dir/.records`.
"""

import datetime
import decimal
import hashlib
import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sized
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from kvc import KVCError
from kvc_eval.io.files import write_atomically
from kvc_eval.io.jsonfiles import MAX_NESTING

_FORMS = "Pass a list of dicts, a DataFrame, a datasets.Dataset, a path, or a name such as 'ruler'."


def save_records(records: Any, results_dir: Path) -> tuple[Path, str]:
    """The file, and a name for the data.

    The name follows from the first record alone. So other data are another run, and more records go on with this one.
    """
    lines = [_line(row, number) for number, row in enumerate(_rows(records), 1)]
    if not lines:
        raise KVCError(f"The data hold no records. {_FORMS}")
    content = b"".join(lines)
    path = results_dir / ".records" / _hash(content, 16) / "records.jsonl"  # no reader of results enters that folder
    if not path.is_file() or path.read_bytes() != content:
        write_atomically(path, content)
    return path, f"records-{_hash(lines[0], 6)}"


def _hash(content: bytes, characters: int) -> str:
    return hashlib.sha256(content).hexdigest()[:characters]


def _rows(records: Any) -> Any:
    if isinstance(records, pd.DataFrame):
        if not records.columns.is_unique:
            raise KVCError(f"The column {records.columns[records.columns.duplicated()][0]!r} stands twice. Keep one.")
        return records.to_dict("records")
    if isinstance(records, Mapping):
        if type(records).__name__.endswith("DatasetDict"):
            raise KVCError(f"The data have the splits {', '.join(map(str, records))}. Pass one, as in data['test'].")
        raise KVCError("The data are one dict. Put a record into a list, or columns into pandas.DataFrame(...).")
    if isinstance(records, bytes) or not isinstance(records, Iterable):
        raise KVCError(f"The data cannot be a {type(records).__name__}. {_FORMS}")
    if not isinstance(records, Sized | Iterator):
        raise KVCError("These data are a stream, which may never end. Pass a part, as in list(stream.take(100)).")
    return records.with_format(None) if hasattr(records, "with_format") else records


def _line(row: Any, number: int) -> bytes:
    if not isinstance(row, Mapping):
        raise KVCError(
            f"Record {number} is a {type(row).__name__}. Make each a dict, with context, question and answer."
        )
    return json.dumps(_as_json(row, number, MAX_NESTING), sort_keys=True).encode() + b"\n"


def _as_json(value: Any, number: int, depth: int) -> Any:
    if depth < 0:
        raise KVCError(f"Record {number} is nested more than {MAX_NESTING} deep. Flatten it.")
    if isinstance(value, np.generic | np.ndarray) or hasattr(type(value), "tolist"):
        value = value.tolist()
    if value is None or value is pd.NA or value is pd.NaT or (isinstance(value, float) and math.isnan(value)):
        return None
    if isinstance(value, str | int | float):
        return value
    if isinstance(value, Mapping):
        return {str(key): _as_json(inner, number, depth - 1) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(inner, number, depth - 1) for inner in value]
    if type(value) in (decimal.Decimal, datetime.date):
        return str(value)
    return {"type": type(value).__name__}  # such as an image: it is refused only in a column that is read

"""Where records come from: files of any common form, folders of them, and sets on the hub.

A file may be JSON lines, JSON, CSV, TSV or Parquet, gzipped or not. `data.config`, `data.split` and `data.revision`
choose a part of a set on the hub.
"""

import functools
import gzip
import re
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from kvc import KVCError, first_line
from kvc_eval.config import DataConfig
from kvc_eval.io.csvfiles import read_table
from kvc_eval.io.jsonfiles import MAX_RECORD_CHARACTERS, read_objects
from kvc_eval.io.names import from_system
from kvc_eval.tasks.columns import CONVERSATION_FIELDS, FIELDS, SAME_FIELD, respelt
from kvc_eval.tasks.records import CsvField, Fields

Rows = Iterator[tuple[str, Fields]]  # each with its place, for messages
Say = Callable[[str, str], None]

JSON_SUFFIXES = (".jsonl", ".json", ".ndjson")
_SUFFIXES = (*JSON_SUFFIXES, ".csv", ".tsv", ".parquet")
_SPLITS = ("test", "validation", "dev", "train")
_HUB_ID = re.compile(r"[\w-][\w.-]*/[\w.-]+")
_METADATA = ("dataset_info.json", "dataset_infos.json", "dataset_dict.json", "state.json")


def file_stem(path: Path) -> str:
    """Without .gz, the form's suffix, and a shard's number."""
    name = from_system(path.name)
    return re.sub(r"(-\d{5}-of-\d{5}(-\w+)?)?\.\w+(\.gz)?$", "", name, flags=re.IGNORECASE) if path.is_file() else name


def has_data_suffix(path: Path) -> bool:
    return _suffix(path) in _SUFFIXES


def read_file(
    path: Path,
    say: Say,
    longest: int = MAX_RECORD_CHARACTERS,
    keep_line_ends: bool = False,
    columns: Collection[str] = (),
) -> Rows:
    """`columns` are those that are expected besides a record's usual ones."""
    suffix = _suffix(path)
    if suffix not in _SUFFIXES:
        raise KVCError(f"{path} is in no form that is read: {', '.join(_SUFFIXES)}, gzipped or not. Save it as one.")
    with path.open("rb") as stream:
        opener: Any = gzip.open if stream.read(2) == b"\x1f\x8b" else open
    open_file = functools.partial(opener, path, "rb")
    try:
        if suffix in JSON_SUFFIXES:
            with open_file() as stream:
                yield from read_objects(stream, str(path), longest)
        elif suffix == ".parquet":
            yield from _parquet_rows(open_file, path)
        else:
            expected = (*FIELDS, *CONVERSATION_FIELDS, *SAME_FIELD, *columns)
            for place, fields in read_table(open_file, str(path), say, keep_line_ends, expected):
                yield place, {column: CsvField(field) for column, field in fields.items()}
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise KVCError(f"{path} is a damaged or cut-off gzip file: {error}. Copy it again.") from error


def local_name(path: Path, split: str) -> str:
    name = file_stem(path.resolve())
    return name if split == "test" else f"{name}, {split}"


def named_parts(data: DataConfig, say: Say, columns: Collection[str]) -> tuple[str, Iterator[tuple[str, Rows]]]:
    """What `data.path` names, here or on the hub: its name for a run's key, and its parts."""
    named = str(data.path)
    path = Path(named).expanduser()
    if path.exists() or not _HUB_ID.fullmatch(named) or path.parent.is_dir() or has_data_suffix(path):
        return local_name(path, data.split), local_parts(path, data.split, say, columns)
    rows = hub_rows(named, data.config, data.split, data.revision)
    name = ", ".join(filter(None, [named, data.config, data.split, data.revision]))
    return name, iter([(data.config or path.name, rows)])


def local_parts(path: Path, split: str, say: Say, columns: Collection[str] = ()) -> Iterator[tuple[str, Rows]]:
    """The rows of a file, of each file in a folder, or of a set saved by `datasets`, each with a name."""
    if not path.exists():
        raise KVCError(f"data.path {path} does not exist. Name a file of records, or a folder of them.")
    own_name = file_stem(path.resolve())
    if (path / "state.json").is_file() or (path / "dataset_dict.json").is_file():
        yield own_name, saved_rows(path, split)
        return
    files = [path] if path.is_file() else _data_files(path, split, say)
    for file in files:
        rows = ((place, respelt(fields)) for place, fields in read_file(file, say, columns=columns))
        yield own_name if file_stem(file).lower() in _SPLITS else file_stem(file), rows


def saved_rows(folder: Path, split: str) -> Rows:
    import datasets

    try:
        saved = datasets.load_from_disk(str(folder))
    except Exception as error:
        raise KVCError(f"{folder} is not a set saved by datasets: {first_line(error)} Save it again.") from error
    return _numbered(_one_split(saved, split, str(folder)) if isinstance(saved, dict) else saved, str(folder))


def hub_rows(name: str, config: str | None, split: str, revision: str | None) -> Rows:
    """`datasets` caches the set, and takes its cached copy where the hub is out of reach."""
    import datasets

    from kvc import explain_denial

    try:
        loaded = datasets.load_dataset(name, config, revision=revision or None)
    except Exception as error:  # datasets raises its own errors, the hub's and Arrow's
        raise KVCError(
            explain_denial(error, name)
            or f"{name} is no file or folder here, and the hub did not supply such a set ({first_line(error)[:150]}). "
            "Check the name and data.config, run `kvc fetch` where there is a network, or set data.path to a copy."
        ) from error
    return _numbered(_one_split(loaded, split, name), name)


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _data_files(folder: Path, split: str, say: Say) -> list[Path]:
    entries = [*folder.iterdir(), *(folder / "data").glob("*")]
    entries = sorted(path for path in entries if path.is_file() and not path.name.startswith((".", "~$")))
    files = [path for path in entries if _suffix(path) in _SUFFIXES and path.name not in _METADATA]
    splits = {file_stem(path).lower() for path in files} & {*_SPLITS, split}
    if len(splits) > 1:
        if split not in splits:
            raise KVCError(f"{folder} has the splits {', '.join(sorted(splits))}. Choose one with data.split.")
        files = [path for path in files if file_stem(path).lower() not in splits - {split}]
    if not files:
        raise KVCError(f"{folder} has no file of records: {', '.join(_SUFFIXES)}, gzipped or not.")
    forms: dict[str, Path] = {}
    for path in files:
        if (other := forms.setdefault(path.name.lower().removesuffix(".gz").removesuffix(_suffix(path)), path)) != path:
            raise KVCError(f"{other} and {path} would be one subset. Keep one, or name one in data.path.")
    if passed := [path.name for path in entries if path not in files and path.name not in _METADATA]:
        say("files passed over", f"These files of {folder} are not read: {', '.join(passed[:10])}.")
    return files


def _one_split(splits: dict[str, Any], split: str, name: str) -> Any:
    if split not in splits and (len(splits) > 1 or split != "test"):
        raise KVCError(f"{name} has no split {split}, only {', '.join(splits)}. Choose one with data.split.")
    return splits[split] if split in splits else next(iter(splits.values()))


def _parquet_rows(open_file: Callable[[], IO[bytes]], path: Path) -> Rows:
    import pyarrow.parquet

    try:
        with open_file() as stream:
            batches = pyarrow.parquet.ParquetFile(stream).iter_batches(256)
            yield from _numbered((row for batch in batches for row in batch.to_pylist()), str(path))
    except (pyarrow.ArrowException, OSError) as error:
        raise KVCError(f"{path} is not readable Parquet: {first_line(error)} Copy it again.") from error


def _numbered(rows: Iterable[dict[str, Any]], name: str) -> Rows:
    for number, row in enumerate(rows, 1):
        place = f"{name}, row {number}"
        if sum(len(value) for value in row.values() if isinstance(value, str)) > MAX_RECORD_CHARACTERS:
            raise KVCError(f"{place}: the record is over {MAX_RECORD_CHARACTERS:,} characters. Shorten it.")
        yield place, respelt({column.strip().lower(): value for column, value in row.items()})

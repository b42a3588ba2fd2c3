"""Reads subsets from a folder of JSON files, a zip, or a set saved by `datasets`.

A folder holds <subset>.jsonl, and a zip is read in place. Saved sets are one folder for each subset, or one set with a
`dataset` column. A dataset2prompt.json beside the data replaces the download of the templates. Names of files and
fields may have any letter case, extra fields are ignored, and one answer needs no list.
"""

import dataclasses
import itertools
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import Any

from kvc import KVCError
from kvc_eval.io.jsonfiles import read_objects
from kvc_eval.tasks.longbench.parsing import parse_record
from kvc_eval.tasks.records import Record
from kvc_eval.tasks.sources import JSON_SUFFIXES, Rows, saved_rows


def load_records(path: Path, subset: str, limit: int | None, trust_ids: bool = False) -> list[Record]:
    """The subset's first records. With `trust_ids`, a repeated _id is taken as another record."""
    records: dict[str, Record] = {}
    for index, (place, fields) in enumerate(itertools.islice(_objects(path, subset), limit)):
        record = parse_record(fields, place, subset, index)
        if record.id in records:
            if not trust_ids:
                raise KVCError(f"{place}: the _id {record.id!r} stands twice. Give each record its own.")
            record = dataclasses.replace(record, id=f"{record.id}#{index}")
        records[record.id] = record
    if not records:
        raise KVCError(f"{path} has no records of {subset}. Check data.path and subsets.")
    return list(records.values())


def locate_data(path: Path, subsets: list[str]) -> Path:
    """A folder that has none of the subsets but has data.zip, as the hub leaves it, stands for that zip."""
    unpacked = path.is_dir() and any(entry.stem.lower() in subsets for entry in _entries(path))
    return path / "data.zip" if not unpacked and (path / "data.zip").is_file() else path


def find_beside_data(path: Path, name: str) -> tuple[str, bytes] | None:
    """The place and content of a small file in the data's folder or zip."""
    if path.is_dir():
        found = [file for file in _entries(path) if file.name.lower() == name]
        return (str(found[0]), found[0].read_bytes()) if found else None
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            for member in archive.namelist():
                if _member_path(member).name.lower() == name:
                    with archive.open(member) as stream:
                        return f"{path}:{member}", stream.read(1 << 20)
    return None


def _objects(path: Path, subset: str) -> Rows:
    if not path.exists():
        raise KVCError(f"data.path {path} does not exist. Name a folder of <subset>.jsonl files, or a zip.")
    if path.is_file() and not _names_subset(path, subset):
        yield from _zip_objects(path, subset)
    elif (path / "state.json").is_file() or (path / "test" / "state.json").is_file():
        yield from _saved_objects(path, subset, mixed=path.name.lower() != subset)
    else:
        entries = [path] if path.is_file() else _entries(path)
        found = [e for e in entries if (e.name.lower() == subset if e.is_dir() else _names_subset(e, subset))]
        if (only := _the_one(found, path, subset)).is_dir():
            yield from _saved_objects(only, subset, mixed=False)
        else:
            with only.open("rb") as stream:
                yield from read_objects(stream, str(only))


def _entries(folder: Path) -> list[Path]:
    entries = sorted(folder.iterdir())
    inner = [entry for entry in entries if entry.name.lower() == "data" and entry.is_dir()]
    return entries + [entry for data in inner for entry in sorted(data.iterdir())]


def _names_subset(path: Path | PurePosixPath, subset: str) -> bool:
    return path.stem.lower() == subset and path.suffix.lower() in JSON_SUFFIXES


def _the_one(found: list[Any], path: Path, subset: str) -> Any:
    if not found:
        raise KVCError(f"{path} has no {subset}.jsonl. Add it, or choose others with subsets=[...].")
    if len(found) > 1:
        raise KVCError(f"{path} has {subset} twice: {found[0]} and {found[1]}. Keep one.")
    return found[0]


def _member_path(name: str) -> PurePosixPath:
    return PurePosixPath(name.replace("\\", "/"))  # some Windows tools write backslashes


def _zip_objects(path: Path, subset: str) -> Rows:
    try:
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if _names_subset(_member_path(name), subset)]
            with archive.open(member := _the_one(names, path, subset)) as stream:
                yield from read_objects(stream, f"{path}:{member}")
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise KVCError(
            f"{path} is neither {subset}.jsonl nor a readable zip: {error}. For data of your own, add data=custom."
        ) from error


def _saved_objects(folder: Path, subset: str, mixed: bool) -> Rows:
    """A `mixed` set holds several subsets, told apart by its column `dataset`."""
    for place, fields in saved_rows(folder, "test"):
        if not mixed or str(fields.get("dataset")).lower() == subset:
            yield place, fields

"""What makes two predictions the same, and the folders that follow from it."""

import json
import os
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from kvc import KVCError
from kvc_eval.config import codec_name
from kvc_eval.io.calls import as_call, split_call
from kvc_eval.io.files import digest, slug
from kvc_eval.tasks.likelihood import LIKELIHOOD

FORMAT_VERSION = 1
REVISION = 1  # of how quantised cells and outside methods are computed


@dataclass(frozen=True)
class RunInfo:
    """The settings that all rows of a table share. Pool, device, back end and shards are not among them.

    They are the model and its commit, the precision, engine, protocol, prompt limits, templates, `question`, the data's
    name and the code similarity. Where they are set, `new_tokens`, `chat.*`, `model.config`, the adapter, the task, its
    metric, `data.continuation`, `data.stop`, `data.special_tokens`, `history` and `sampling.*` join them. So does each
    correction that touches the run's prompts or text: `haystack`, `thinking`, `date`, `context`, `rope_theta`,
    `decoding`, `sliding_layers`, `thought_marks` or `answer_prefix`.
    """

    settings: dict[str, Any]
    label: str  # the model, for people

    @cached_property
    def key(self) -> str:
        return digest(self.settings, 10)

    @property
    def scores_likelihood(self) -> bool:
        return self.settings.get("metric") == LIKELIHOOD

    def folders(self, results_dir: Path) -> list[Path]:
        """Those that hold this run, or else the one that will. The label may change; the key does not."""
        return sorted(results_dir.glob(f"*-{self.key}")) or [results_dir / f"{slug(self.label)}-{self.key}"]

    def is_stored(self, results_dir: Path) -> bool:
        return self.folders(results_dir)[0].is_dir()


@dataclass(frozen=True)
class CellInfo:
    method: str
    cache_size: int | None = None
    compression_rate: float | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    source: str | None = field(default=None, compare=False)  # a hash of an outside method's code; not in the key
    evicted_share: float | None = None
    typed: str | None = field(default=None, compare=False)  # its name with settings in brackets, if it had any
    # These three are not in the key either. Of a cell's rows, only those count that agree with its latest.
    inputs: dict[str, str] = field(default_factory=dict, compare=False)  # hashes of its settings' files and objects
    round: int = field(default=0, compare=False)  # how often its rows were set aside, to be computed anew
    revision: int = field(default=0, compare=False)  # REVISION when it was computed, if that concerns it

    @property
    def budget(self) -> str:
        if self.evicted_share is not None:
            return f"{100 * self.evicted_share:g}% evicted"
        if self.compression_rate is not None:
            return f"{self.compression_rate:g}x"
        return "" if self.cache_size is None else f"C={self.cache_size}"

    @property
    def name(self) -> str:
        """Such as full, snapkv@128, kvc-w8-l2@4x or kvzip@50%. A method's variants share it."""
        budget = self.budget.removeprefix("C=").removesuffix(" evicted")
        return f"{self.method}@{budget}" if budget else self.method

    @property
    def is_narrow(self) -> bool:
        """By a method's own bits. A codec may have settings of the same names."""
        return not self.is_codec_alone and bool(self.settings.get("key_bits") or self.settings.get("value_bits"))

    @property
    def is_codec_alone(self) -> bool:
        """Every method has a budget. Its settings are then the codec's own."""
        return "_target_" in self.settings and not self.budget

    @property
    def codec(self) -> dict[str, Any] | None:
        """The settings of its codec, with the class as `_target_`."""
        found = self.settings if self.is_codec_alone else self.settings.get("codec")
        return found if isinstance(found, dict) and "_target_" in found else None

    @property
    def classes(self) -> tuple[str, ...]:
        """Its class, and any that it wraps. Cells with equal ones run the same code."""
        return tuple(_targets(self.settings))

    @property
    def own_classes(self) -> tuple[str, ...]:
        """Those that `source` covers. A user's codec is the same code alone and under any method that ships."""
        outside = tuple(name for name in self.classes if name.partition(".")[0] not in ("kvc", "kvc_baselines"))
        return outside or self.classes

    @property
    def version(self) -> tuple[Any, ...]:
        """All that stands beside its key and decides which of its rows count."""
        return self.source, self.inputs, self.round, self.revision

    def is_named(self, name: str) -> bool:
        """Settings in brackets pick among a method's variants, as in snapkv(window=8)@128."""
        method, at, budget = name.rpartition("@") if "@" in name else (name, "", "")
        if self.evicted_share is not None and budget == f"{self.evicted_share:g}":  # as evicted_shares spells it
            return self.is_named(f"{method}{self.name.removeprefix(self.method)}")
        if name in (self.key, self.name) or f"{self.typed}{self.name.removeprefix(self.method)}" == name:
            return True
        plain, wanted = split_call(method) if method.endswith(")") and " (" not in method else (method, {})
        return f"{plain}{at}{budget}" == self.name and all(self._has(k, v) for k, v in wanted.items())

    def _has(self, setting: str, wanted: Any) -> bool:
        codec = self.codec
        if setting != "codec" or codec is None or not isinstance(wanted, str | dict):
            return bool(self.settings.get(setting) == wanted)
        name, inline = as_call(wanted)
        is_that_codec = name in (codec["_target_"], codec_name(codec["_target_"]))
        return is_that_codec and all(codec.get(key) == value for key, value in inline.items())

    @cached_property
    def key(self) -> str:
        """Also the name of its folder."""
        name = slug(f"{self.method}-{self.budget.replace('C=', 'c')}")
        share = [] if self.evicted_share is None else [self.evicted_share]
        return f"{name}-{digest([self.method, self.cache_size, self.compression_rate, self.settings, *share], 8)}"


def is_uncorrected(run: RunInfo, cell: CellInfo) -> bool:
    """Revision 0 fitted a float32 run's packed entries to float32 blocks, which changed their number and bytes."""
    return cell.revision == 0 and cell.is_narrow and run.settings.get("dtype") == "float32"


def may_meet(run: RunInfo, earlier: CellInfo, latest: CellInfo) -> bool:
    """Whether the rows of one cell, from two times, may stand together. Revision 0 hashed no inputs."""
    same_inputs = earlier.inputs == latest.inputs or (earlier.revision == 0 and not earlier.inputs)
    return same_inputs and earlier.round == latest.round and is_uncorrected(run, earlier) == is_uncorrected(run, latest)


def doubts(run: RunInfo, cells: Collection[CellInfo]) -> list[str]:
    """Notes on the cells of revision 0. A reader runs none of a user's code, so it cannot tell which hooks she has."""
    notes = []
    if stale := [cell.name for cell in cells if is_uncorrected(run, cell)]:
        notes.append(
            f"Uncorrected: {', '.join(dict.fromkeys(stale))}. An earlier release fitted quantised entries to float32 "
            "blocks, so their bytes and kept entries may differ from a 16-bit run's. Their command computes them anew."
        )
    own = [cell for cell in cells if cell.source and not all(name.startswith("kvpress.") for name in cell.classes)]
    if unchecked := [cell.name for cell in own if cell.revision == 0]:
        notes.append(
            f"Unchecked: {', '.join(dict.fromkeys(unchecked))}. An earlier release skipped rewrite where nothing was "
            "evicted, and could give variants each other's scores. Their command computes anew any that this touched."
        )
    return notes


def _targets(settings: dict[str, Any]) -> Iterator[str]:
    for name, value in sorted(settings.items()):
        yield from [value] if name == "_target_" else _targets(value) if isinstance(value, dict) else []


def read_versioned(path: Path, content: bytes | None = None) -> dict[str, Any]:
    """A manifest, a plan or a cached run."""
    try:
        document = json.loads(path.read_bytes() if content is None else content)
        version = document["format_version"]
    except (ValueError, KeyError, TypeError):
        raise KVCError(f"{path} is damaged: it is not JSON with a format_version. Restore or remove it.") from None
    require_version(version, path)
    return document


def require_version(version: Any, path: Path) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise KVCError(
            f"{path} has format version {version}, and this kv-compress reads up to {FORMAT_VERSION}. Upgrade it."
        )


def walk(*tops: Path) -> Iterator[tuple[Path, list[str]]]:
    """Each folder under `tops` that is not hidden, with its files' names, in a fixed order."""
    seen = set()
    for parent, children, names in (entry for top in tops for entry in os.walk(top, followlinks=True)):
        real = os.path.realpath(parent)
        children[:] = [] if real in seen else sorted(child for child in children if not child.startswith("."))
        if real not in seen:
            seen.add(real)
            yield Path(parent), sorted(name for name in names if not name.startswith("."))

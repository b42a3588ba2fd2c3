"""The points of `kvc bench`, named, and sorted into the groups within which they compare."""

import functools
import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import yaml

from kvc_eval.config import CONFIG_FOLDER, default_settings
from kvc_eval.io.files import digest, slug
from kvc_eval.io.messages import span
from kvc_eval.report.labels import cell_labels, cell_order
from kvc_eval.store.identity import CellInfo, RunInfo, is_uncorrected

SHARED = ["model_id", "gpu", "dtype", "cache_tokens", "max_sequences", "output_tokens", "prompts"]
VARIANT = ["method", "method_settings", "backend", "max_round_entries"]
_OUR_SYSTEM = "kv-compress"
_BESIDE_SETTINGS = ("code", "inputs", "fused", "backend", "max_round_entries")
UNCORRECTED = "Uncorrected rows fitted quantised entries to float32 blocks, and may differ from a 16-bit run's."


@dataclass(frozen=True)
class Speed:
    """One method, budget and input length."""

    row: dict[str, str]  # of throughput.csv
    cell: CellInfo
    unmarked_label: str
    input_tokens: int
    tokens_per_second: float  # the median of the repeats
    spread: tuple[float, float] | None  # the slowest and the fastest, if there are several
    max_batch_size: int

    @property
    def is_uncorrected(self) -> bool:
        return is_uncorrected(RunInfo({"dtype": self.row["dtype"]}, ""), self.cell)

    @property
    def raised_to(self) -> int | None:
        """Its method's `min_cache_size`, if its rate asks for fewer entries."""
        rate, floor = self.cell.compression_rate or 1, self.cell.settings.get("min_cache_size", 0)
        return floor if rate > 1 and self.input_tokens / rate < floor else None

    @property
    def label(self) -> str:
        return f"{self.unmarked_label} (uncorrected)" if self.is_uncorrected else self.unmarked_label

    @property
    def title(self) -> str:
        """The same at all input lengths."""
        return f"{self.label} {self.cell.budget}".strip()

    @property
    def variant(self) -> tuple[str, ...]:
        """What ran, whatever it is called."""
        return tuple(self.row[name] for name in ("system", *VARIANT))


@dataclass(frozen=True)
class Bench:
    """Points with the same model, device, pool and load."""

    name: str
    model: str
    conditions: str
    speeds: list[Speed]  # in the order of a table

    @property
    def source(self) -> str:
        return f"Measured: {self.model}; {self.conditions}"

    @functools.cached_property
    def cells(self) -> dict[str, CellInfo]:
        """By title, to be picked by name. Another engine's full cache is called vllm, and only ours is `full`."""
        return {s.title: s.cell if s.row["system"] == _OUR_SYSTEM else CellInfo("vllm") for s in self.speeds}

    @functools.cached_property
    def unmarked_labels(self) -> dict[str, str]:
        return {speed.title: speed.unmarked_label for speed in self.speeds}

    def budget(self, cell: str) -> str:
        return self.cells[cell].budget

    def with_names(self, renamed: dict[str, str]) -> "Bench":
        """By the keys of `cells`. The empty key is the model's."""
        speeds = [replace(s, unmarked_label=renamed.get(s.title, s.unmarked_label)) for s in self.speeds]
        return replace(self, model=renamed.get("", self.model), speeds=speeds)

    @property
    def lengths(self) -> list[int]:
        return sorted({speed.input_tokens for speed in self.speeds})

    @property
    def notes(self) -> list[str]:
        return [*self._caveats(), *self._serving_notes()]

    def _caveats(self) -> Iterator[str]:
        if any(speed.is_uncorrected for speed in self.speeds):
            yield UNCORRECTED
        if floors := {floor for speed in self.speeds if (floor := speed.raised_to)}:
            yield f"A rate keeps at least {span(floors)} entries a head, so it compresses short inputs less."
        if any("kvc_baselines.Quest" in speed.cell.classes for speed in self.speeds):
            yield "Quest's budget is on the entries read; none are evicted."

    def _serving_notes(self) -> list[str]:
        """The settings that labels may leave out."""
        served = {speed.label: _serving_settings()[speed.cell.method] for speed in self.speeds if _serves(speed.row)}
        notes: dict[str, list[str]] = {}
        for label, settings in served.items():
            notes.setdefault(", ".join(f"{name}={value}" for name, value in settings.items()), []).append(label)
        return [f"{', '.join(labels)}: {settings}." for settings, labels in notes.items()]


def benches(rows: list[dict[str, str]]) -> list[Bench]:
    groups: dict[tuple[str, ...], list[dict[str, str]]] = {}
    for row in rows:
        groups.setdefault(tuple(row[name] for name in SHARED), []).append(row)
    return [_bench(shared, group) for shared, group in sorted(groups.items())]


def pool_of(row: dict[str, str]) -> str:
    return f"a pool of {row['cache_tokens']} tokens" if row["cache_tokens"] else "the engine's own pool"


def _bench(shared: tuple[str, ...], rows: list[dict[str, str]]) -> Bench:
    mixed = {row["method"] for row in rows if not _serves(row)}  # their labels need these settings
    cells = {str(index): cell_of(row, row["method"] not in mixed) for index, row in enumerate(rows)}
    labels, speeds = cell_labels(cells), []
    for (key, cell), row in zip(cells.items(), rows, strict=True):
        label = labels[key]
        if row["system"] != _OUR_SYSTEM:
            label = row["system"].replace("vllm-", "vLLM ").replace("-eager", ", eager")
        spread = None
        if int(row["repeats"]) > 1:
            spread = float(row["tokens_per_second_min"]), float(row["tokens_per_second_max"])
        length, batch = (int(float(row[name])) for name in ("input_tokens", "max_batch_size"))
        plain = replace(cell, settings={k: v for k, v in cell.settings.items() if k not in _BESIDE_SETTINGS})
        speeds.append(Speed(row, plain, label, length, float(row["tokens_per_second"]), spread, batch))
    speeds.sort(
        key=lambda speed: (
            speed.cell.evicted_share is not None,
            cell_order(speed.cell),
            speed.label,
            speed.input_tokens,
        )
    )
    first = rows[0]
    load = f"{first['prompts']} prompts, {first['output_tokens']} tokens out"
    repeats = f"repeats: {span(int(row['repeats']) for row in rows)}"
    parts = [first["dtype"], first["gpu"], pool_of(first), load, repeats]
    for name in ("backend", "max_round_entries", "fused"):  # a label names one only where it varies
        found = {cell.settings.get(name) for cell in cells.values()}
        if len(found) == 1 and None not in found:
            parts.append(f"{name}={found.pop()}")
    return Bench(f"{slug(first['model'])}-{digest(shared, 6)}", first["model"], "; ".join(parts), speeds)


@functools.cache
def _serving_settings() -> dict[str, dict[str, Any]]:
    return dict(yaml.safe_load((CONFIG_FOLDER / "bench.yaml").read_text(encoding="utf-8"))["method"])


def _serves(row: dict[str, str]) -> bool:
    """Whether its method has the settings that `kvc bench` gives it by default."""
    serving, settings = _serving_settings().get(row["method"]), json.loads(row["method_settings"])
    return serving is not None and all(settings.get(name) == value for name, value in serving.items())


def cell_of(row: dict[str, str], hide_serving: bool = False) -> CellInfo:
    """With the engine's settings among the method's. `hide_serving` counts those of `kvc bench` as defaults."""
    method, settings = row["method"], dict(json.loads(row["method_settings"]))
    share, revision = settings.pop("evicted_share", None), settings.pop("revision", 0)
    if hide_serving:
        settings |= {name: default_settings(method)[name] for name in _serving_settings()[method]}
    if row["system"] == _OUR_SYSTEM:
        settings |= {name: row[name] for name in ("backend", "max_round_entries") if row[name] not in ("", "auto")}
    size = int(float(row["cache_size"])) if row["cache_size"] else None
    rate = float(row["compression_rate"]) if row["compression_rate"] else None
    return CellInfo(method, size, rate, settings, evicted_share=share, revision=revision)

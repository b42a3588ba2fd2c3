"""The throughput of all methods in one figure, whatever the kind of their budgets, beside the uncompressed engines."""

from collections.abc import Callable, Iterator

from kvc_eval.report.figures.charts import Figure, Level, Line, Panel, Point
from kvc_eval.report.figures.memory import budget_kind
from kvc_eval.report.figures.rates import BATCH, RATE, SPEED, rate_ticks
from kvc_eval.report.looks import Look, Looks, reference_look
from kvc_eval.report.speeds import Bench, Speed

_BARS = "Slowest to fastest repeat"
_AS_RATES = "A share s stands at the rate 1 / (1 - s), and a cache size C at the input tokens over C, but at least 1."
_ASKED = "The budgets are those asked for: a method's least cache size and its layout decide what it holds."
Height = Callable[[Speed], tuple[float, float | None, float | None]]


def compared_figures(bench: Bench, looks: Looks) -> Iterator[Figure]:
    kinds = {budget_kind(speed.cell) for speed in bench.speeds} - {""}

    def label(speed: Speed) -> str:
        return speed.label + (budget_kind(speed.cell) if len(kinds) > 1 else "")

    rows = looks.of({label(speed): speed.cell for speed in bench.speeds if speed.cell.method != "full"})
    engines = dict.fromkeys(speed.label for speed in bench.speeds if speed.cell.method == "full")
    rows |= {engine: reference_look(index) for index, engine in enumerate(engines)}

    def lines(speeds: list[Speed], place: Callable[[Speed], float], height: Height) -> list[Line]:
        points: dict[str, list[Point]] = {}
        for speed in speeds:
            points.setdefault(label(speed), []).append((place(speed), *height(speed)))
        return [Line.through(found, name, rows[name]) for name, found in points.items()]

    limited = [speed for speed in bench.speeds if speed.cell.budget]
    unlimited = [speed for speed in bench.speeds if not speed.cell.budget]
    x_label, place = _budget_axis(kinds)
    for name, what, y_label, height in (
        ("throughput", "throughput", SPEED, _speed),
        ("batch", "largest batch", BATCH, _batch),
    ):
        panels = [
            Panel(
                lines([speed for speed in limited if speed.input_tokens == length], place, height),
                [_level(s, height(s)[0], rows[s.label]) for s in unlimited if s.input_tokens == length],
                f"{length:,} tokens in",
                bars=_BARS,
            )
            for length in bench.lengths
        ]
        if limited:
            yield Figure(
                f"{bench.name}-methods-{name}",
                f"{bench.model}: {what} by method and budget",
                bench.source,
                x_label,
                y_label,
                panels,
                log_x=kinds != {" by share"},
                notes=(*([_AS_RATES] if len(kinds) > 1 else []), _ASKED, *bench.notes),
                x_ticks={} if kinds == {" by share"} else rate_ticks(map(place, limited)),
                from_zero=True,
            )
    if len(bench.lengths) > 1 or not limited:
        panels = [
            Panel(
                lines(unlimited + alike, lambda speed: speed.input_tokens, _speed),
                title=" or ".join(dict.fromkeys(speed.cell.budget for speed in alike)),
                bars=_BARS,
            )
            for alike in _by_budget(limited) or [[]]
        ]
        title = f"{bench.model}: throughput by method and input length"
        name = f"{bench.name}-methods-by-length"
        yield Figure(
            name,
            title,
            bench.source,
            "Input tokens",
            SPEED,
            panels,
            log_x=False,
            notes=tuple(bench.notes),
            from_zero=True,
        )


def _by_budget(speeds: list[Speed]) -> list[list[Speed]]:
    """A share goes with the rate that it equals."""
    found: dict[tuple[int, float], list[Speed]] = {}
    for speed in speeds:
        size = speed.cell.cache_size or 0
        found.setdefault((size, 0 if size else round(_as_rate(speed), 6)), []).append(speed)
    return [found[budget] for budget in sorted(found)]


def _speed(speed: Speed) -> tuple[float, float | None, float | None]:
    low, high = speed.spread or (None, None)
    return speed.tokens_per_second, low, high


def _batch(speed: Speed) -> tuple[float, None, None]:
    return speed.max_batch_size, None, None


def _level(speed: Speed, height: float, look: Look) -> Level:
    """A codec alone has no budget either, and shows its marker."""
    return Level(speed.label, height, look, None if speed.cell.method == "full" else look)


def _budget_axis(kinds: set[str]) -> tuple[str, Callable[[Speed], float]]:
    """Budgets of one kind have their own unit, and those of several kinds meet as rates."""
    if kinds == {" by share"}:
        return "Share evicted, %", lambda speed: 100 * (speed.cell.evicted_share or 0)
    if kinds == {" by size"}:
        return "Cache size C", lambda speed: speed.cell.cache_size or 0
    return RATE, _as_rate


def _as_rate(speed: Speed) -> float:
    cell = speed.cell
    if cell.evicted_share is not None:
        return 1 / (1 - cell.evicted_share)
    return cell.compression_rate or max(1, speed.input_tokens / (cell.cache_size or 1))

"""Figures as they are drawn: looks, ticks, bars, legends, sweeps and throughput."""

import csv
import io
import itertools
import json
import math
from collections import Counter

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from PIL import Image

from kvc_eval.config import default_settings, row_names
from kvc_eval.report.cached import load_runs
from kvc_eval.report.figures.charts import Figure, Line, Panel
from kvc_eval.report.figures.drawing import draw, render
from kvc_eval.report.figures.measured_throughput import measured_rows
from kvc_eval.report.figures.ticks import round_ticks, tick_text
from kvc_eval.report.looks import Emphasis, Looks, plain_look
from kvc_eval.report.page.chapters import run_chapter, sweep_chapters, throughput_chapter
from kvc_eval.report.speeds import benches
from kvc_eval.report.statistics.bootstrap import Bootstrap
from kvc_eval.report.sweeps import name_swept
from kvc_eval.report.tables.table import to_csv
from kvc_eval.store.identity import CellInfo

from made_up_runs import cell, store
from support import ROOT

BUILT_IN = [cell(name, 128) for name in row_names() if name != "full"]


def figure_of(lines, **options):
    return Figure("name", "title", "Measured: none", "x", "y", [Panel(lines)], **options)


def figures_of(folder):
    [results] = load_runs(folder)
    return {figure.name: figure for figure in run_chapter(results, Bootstrap(), False).figures}


def points_of(panel):
    return {line.label: dict(zip(line.x, line.y, strict=True)) for line in panel.lines}


def bars_of(axes):
    """By label, in points: each bar's place, its two ends, and its tie if it has one."""
    bars = []
    for bar in axes.collections:
        if isinstance(bar, LineCollection):
            upright, *tie = (axes.transData.transform(ends) * 72 / axes.figure.dpi for ends in bar.get_segments())
            bars.append((bar.get_label(), upright[0, 0], upright[0, 1], upright[1, 1], tie))
    return bars


def test_no_two_markers_look_alike_in_grey_and_the_users_has_most_ink():
    variants = [cell(name, 128, pooling=n) for name in ("snapkv", "kvc-w8-l2", "my.Own") for n in range(10, 17)]
    cells = [*BUILT_IN, *(cell(f"my.Other{n}", 128) for n in range(5)), cell("my.Own", 128), *variants]
    looks = list(Looks(cells).of(dict(enumerate(cells))).values())
    lines = [Line(f"{n:40}", [n % 10], [n // 10], look) for n, look in enumerate(looks)]
    canvas = draw(figure_of(lines, log_x=False, stepped=True))
    [axes] = canvas.axes
    axes.set_axis_off()
    pixels, size = FigureCanvasAgg(canvas).print_to_buffer()
    grey = np.asarray(Image.frombytes("RGBA", size, pixels).convert("L"))[::-1]
    patches = []
    for line in lines:
        x, y = axes.transData.transform((line.x[0], line.y[0])).round().astype(int)
        patches.append(grey[y - 24 : y + 24, x - 24 : x + 24].astype(int))
    for (a, first), (b, second) in itertools.combinations(enumerate(patches), 2):
        shifted = (np.roll(second, shift, (0, 1)) for shift in itertools.product((-1, 0, 1), repeat=2))
        assert min((abs(first - other) > 60).sum() for other in shifted) >= 20, (looks[a], looks[b])
    area = {info.method: (patch < 250).sum() for info, patch in zip(cells[: -len(variants)], patches, strict=False)}
    ours = [count for method, count in area.items() if method.startswith("kvc-")]
    others = [area[info.method] for info in BUILT_IN if not info.method.startswith("kvc-")]
    assert area["my.Other0"] > max(ours) and np.mean(ours) > 1.5 * np.mean(others)
    assert len({look.colour for look in looks[: len(BUILT_IN)]}) == len(BUILT_IN)


def test_every_variant_and_codec_has_a_marker_of_its_own_and_shows_its_kin():
    codecs = [default_settings(name) for name in ("kivi", "fp8", "turboquant", "tiered")]
    cells = BUILT_IN + [cell(info.method, 128, codec=codec, sinks=1) for info in BUILT_IN for codec in codecs]
    cells += [cell("snapkv", 128, window=n) for n in range(40, 80)]
    looks = Looks(cells).of(dict(enumerate(cells)))
    assert max(Counter((look.shape, look.part, look.emphasis) for look in looks.values()).values()) == 1
    kvzip = [look for index, look in looks.items() if cells[index].method == "kvzip"]
    assert [len({getattr(look, trait) for look in kvzip}) for trait in ("shape", "dash", "colour")] == [1, 5, 5]
    assert len({(plain_look(n).shape, plain_look(n).part) for n in range(300)}) == 300


def test_a_look_is_the_same_in_any_company_and_a_second_row_gets_its_own():
    short, usual = cell("snapkv", 128, window=8), cell("snapkv", 128)
    codec = cell("kvzip", 128, codec={"_target_": "my.Codec"})
    looks = Looks([short, usual, codec], imported=[CellInfo("theirs")])
    both = looks.of({"short": short, "usual": usual, "by rate": cell("snapkv", rate=4)})
    assert looks.of({"short": cell("snapkv", 512, window=8)})["short"] == both["short"]
    assert len({look.part for look in both.values()}) == 3 and both["usual"].part == ""
    emphases = [look.emphasis for look in looks.of({1: codec, 2: CellInfo("theirs")}).values()]
    assert emphases == [Emphasis.USERS, Emphasis.OTHER]


@pytest.mark.parametrize("stepped", [False, True])
def test_bars_stand_apart_and_measured_points_stay_in_place(stepped):
    lines = [Line(f"r{n}", [1, 2, 4], [n, n, n], plain_look(n), [n - 9] * 3, [n + 9] * 3) for n in range(9)]
    [axes] = draw(figure_of(lines, stepped=stepped)).axes
    bars, scale = bars_of(axes), 72 / axes.figure.dpi
    assert len(bars) == 27 and np.diff(sorted(x for _, x, *_ in bars)).min() > 2
    for line in axes.lines:
        markers = line.get_transform().transform(line.get_xydata()) * scale
        truth = axes.transData.transform(line.get_xydata()) * scale
        own = [bar for bar in bars if bar[0] == line.get_label()]
        for marker, true, (_, x, low, high, tie) in zip(markers, truth, own, strict=True):
            assert (low + high) / 2 == pytest.approx(true[1]) == marker[1]
            if stepped:
                assert x == pytest.approx(marker[0]) and abs(x - true[0]) < (truth[1, 0] - truth[0, 0]) / 2
            else:
                assert marker == pytest.approx(true) and tie[0] == pytest.approx(np.array([true, [x, true[1]]]))


def test_a_marker_shows_through_one_that_covers_it():
    cells = {"SnapKV": cell("snapkv", 128), "Mine": cell("my.Own", 128)}
    looks = Looks(cells.values()).of(cells)
    canvas = draw(figure_of([Line(label, [4], [0], look) for label, look in looks.items()]))
    pixels, size = FigureCanvasAgg(canvas).print_to_buffer()
    x, y = canvas.axes[0].transData.transform((4, 0)).astype(int)
    patch = np.asarray(Image.frombytes("RGBA", size, pixels))[::-1][y - 20 : y + 20, x - 20 : x + 20, :3]
    assert {look.colour for look in looks.values()} <= {f"#{bytes(rgb).hex().upper()}" for rgb in patch.reshape(-1, 3)}


def test_ticks_are_round():
    generator = np.random.default_rng(0)
    for low, ratio, log in zip(
        10 ** generator.uniform(-6, 6, 200), 10 ** generator.uniform(-3, 8, 200), [0, 1] * 100, strict=True
    ):
        ticks = round_ticks(low, low * (1 + ratio), log)
        assert 2 <= len(ticks) <= 8 and low <= ticks[0] and ticks[-1] <= low * (1 + ratio)
        assert [float(tick_text(tick).replace(",", "").replace("−", "-")) for tick in ticks] == ticks
        steps = np.diff(ticks)
        parts = steps if np.allclose(steps, steps[0], atol=0) else ticks
        assert {f"{part:.4e}"[:6] for part in parts} <= {"1.0000", "2.0000", "3.0000", "5.0000"}
    assert round_ticks(0.11, 9, log=True) == [0.2, 0.5, 1, 2, 5] and round_ticks(-0.3, 1.3, whole=True) == [0, 1]


@pytest.mark.parametrize(("rows", "panels"), [(3, 1), (14, 1), (4, 2)])
def test_legends_and_names_cover_nothing_and_stay_on_the_figure(rows, panels):
    labels = ["W" * 150, "a $x^$ word " * 12, *(f"row {n}" for n in range(rows - 2))]
    lines = [Line(label, [1, 4], [n, 2 * n], plain_look(n)) for n, label in enumerate(labels)]
    canvas = draw(Figure("name", "title", "Measured: none", "x", "y", [Panel(lines, title="long " * 30)] * panels))
    [legend] = canvas.legends
    box = legend.get_window_extent()
    assert canvas.bbox.count_contains(box.corners()) == 4
    assert ["".join(text.get_text().split()) for text in legend.texts] == ["".join(label.split()) for label in labels]
    for axes in canvas.axes:
        assert not box.overlaps(axes.get_tightbbox()) and axes.bbox.height > canvas.dpi
        assert bool(axes.texts) == (rows > 8)
        for name, line in itertools.product(axes.texts, axes.lines):
            stroke = axes.transData.transform_path(line.get_path())
            assert not stroke.intersects_bbox(name.get_window_extent(), filled=False)


def test_values_off_a_logarithmic_axis_do_not_stop_a_figure_and_white_stays_white():
    lines = [Line("a", [1, 2, 4], [0.1, 3, math.inf], plain_look(0), [0, 1, 5], [0.2, math.inf, math.inf])]
    files = render(figure_of(lines, log_y=True))
    assert files == render(figure_of(lines, log_y=True))
    assert Image.open(io.BytesIO(files["png"])).convert("RGB").getpixel((0, 0)) == (255, 255, 255)


def test_a_swept_setting_gets_a_figure_with_a_line_for_each_budget(tmp_path):
    store(tmp_path, cell("full"), {"lcc": [1, 1]})
    store(tmp_path, cell("h2o", 128), {"lcc": [1, 1]})
    for size, window in itertools.product((128, 256), (32, 8, 16)):
        store(tmp_path, cell("snapkv", size, window=window), {"lcc": [window / size] * (1 + (size + window > 140))})
    for score, codec in (
        (0.5, {}),
        (0.25, {"codec": default_settings("kivi")}),
        (0.75, {"codec": default_settings("kivi") | {"bits": 4}}),
    ):
        store(tmp_path, cell("kvzip", 128, **codec), {"lcc": [score] * 2})
    figures = figures_of(tmp_path)
    assert list(figures)[1:] == ["score-by-snapkv-window", "score-by-kvzip-codec", "score-by-kvzip-codec.bits"]
    window, codec, bits = list(figures.values())[1:]
    assert points_of(window.panels[0]) == {
        "C=128*": {8: 6.25, 16: 12.5, 32: 25},
        "C=256": {8: 3.125, 16: 6.25, 32: 12.5},
    }
    assert (window.x_label, window.y_label, window.log_x, window.panels[0].levels[0].y) == (
        "window",
        "Score",
        True,
        100,
    )
    by_codec = {codec.x_ticks[x]: y for x, y in points_of(codec.panels[0])["C=128"].items()}
    assert by_codec == {"none": 50, "KIVI": 25, "KIVI (bits=4)": 75}
    assert points_of(bits.panels[0]) == {"C=128": {2: 25, 4: 75}}


def test_runs_that_differ_in_one_setting_get_a_figure(tmp_path):
    for limit in (2000, 500, 1000):
        store(tmp_path, cell("full"), {"lcc": [1, 1]}, max_prompt_tokens=limit)
        store(tmp_path, cell("snapkv", 128), {"lcc": [250 / limit] * 2}, max_prompt_tokens=limit)
    store(tmp_path, cell("h2o", 64), {"lcc": [0.5]}, max_prompt_tokens=1000)
    name_swept(runs := load_runs(tmp_path))
    [chapter] = sweep_chapters(runs, Bootstrap(), False)
    [figure] = chapter.figures
    full = {"Full Cache": {500: 100, 1000: 100, 2000: 100}}
    assert {panel.title: points_of(panel) for panel in figure.panels} == {
        "C=128": full | {"SnapKV": {500: 50, 1000: 25, 2000: 12.5}},
        "C=64": full | {"H2O*": {1000: 50}},
    }
    assert (figure.name, figure.mark) == ("score-by-max_prompt_tokens", "Measured: made-up")


def test_throughput_compares_rates_shares_sizes_and_vllm(tmp_path):
    [first, _] = measured_rows(ROOT / "tests/fixtures/format-1/cached")
    points = [
        ("kvc-w8-l2", {"compression_rate": 4}, {}, 400),
        ("kvzip", {}, {"evicted_share": 0.5}, 200),
        ("kvzip", {}, {"evicted_share": 0.75}, 300),
        ("snapkv", {"cache_size": 125}, {}, 500),
        ("full", {}, {}, 150),
        ("full", {"system": "vllm-0.32"}, {}, 100),
    ]
    with (tmp_path / "throughput.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, list(first))
        writer.writeheader()
        for method, columns, settings, speed in points:
            row = first | {"method": method, "compression_rate": "", "input_tokens": 1000, "tokens_per_second": speed}
            row |= {"repeats": 3, "tokens_per_second_min": speed - 5, "tokens_per_second_max": speed + 10}
            stored = {} if method == "full" else default_settings(method) | settings
            writer.writerow(row | columns | {"method_settings": json.dumps(stored)})
    [bench] = benches(measured_rows(tmp_path))
    chapter = throughput_chapter([bench], Looks(speed.cell for speed in bench.speeds))
    [panel] = chapter.figures[0].panels
    assert points_of(panel) == {
        "KVC-w8-L2 by rate": {4: 400},
        "KVzip by share": {2: 200, 4: 300},
        "SnapKV by size": {8: 500},
    }
    assert (panel.lines[0].low, panel.lines[0].high) == ([495], [510])
    levels = {line.get_label(): line for line in draw(chapter.figures[0]).axes[0].lines[3:]}
    assert {label: line.get_ydata()[0] for label, line in levels.items()} == {"Full Cache": 150, "vLLM 0.32": 100}
    assert panel.levels[0].look.dash != panel.levels[1].look.dash
    table = csv.DictReader(to_csv(chapter.tables[0]).splitlines())
    assert [(row["method"], row["budget"], float(row["input_1000"])) for row in table] == [
        ("Full Cache", "", 150), ("vLLM 0.32", "", 100), ("SnapKV", "C=125", 500), ("KVC-w8-L2", "4x", 400),
        ("KVzip", "50% evicted", 200), ("KVzip", "75% evicted", 300),
    ]  # fmt: skip
    printed = chapter.for_print[0]
    assert [column.title for column in printed.columns] == ["C=125", "4x", "50% evicted", "75% evicted"]
    shown = {row.label: [value.number for *_, value in printed.spans(row)] for row in printed.rows}
    assert (shown["vLLM 0.32"], shown["KVzip"]) == ([100], [None, None, 200, 300])


def test_a_methods_own_throughput_figures_keep_their_names_and_name_it():
    [bench] = benches(measured_rows(ROOT / "tests/fixtures/format-1/cached"))
    single = throughput_chapter([bench], Looks(speed.cell for speed in bench.speeds)).figures[-3:]
    assert [figure.name for figure in single] == [
        f"tiny-folder-eac2e6-{end}" for end in ("throughput-by-rate", "batch-by-rate", "throughput-by-length")
    ]
    assert {figure.panels[0].title for figure in single} == {"KVC-w8-L2"}

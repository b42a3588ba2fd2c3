"""The statistics and the ledger of `make bench-replay`."""

import numpy as np
import pytest

import kvc
from benchmarks import replay
from benchmarks.measuring import Ledger
from benchmarks.replay_questions import Case, Question

import tiny


def test_the_interval_of_a_ratio_covers_the_true_one():
    """Eight contexts differ in difficulty, and ours has a fifth of the KL on average."""
    draws, covered = np.random.default_rng(0), 0
    for _ in range(2000):
        ours, theirs = draws.lognormal(0, 0.4, 8) * draws.lognormal(0, 0.3, (2, 8))
        found = replay.ratio_of_sums(ours / 5, theirs)
        covered += found.low < 0.2 < found.high
    assert 0.92 < covered / 2000 < 0.98


def test_a_later_cell_joins_the_ledger_with_the_figures_of_one_run(tiny_model, tmp_path):
    case = Case("a", "1", tiny.prompt(150), [Question("own", [1, 2], 3), Question("fact", [3], 2)])
    ours = {"kvc-replay@32": kvc.KVCReplay(cache_size=32)}
    both, ledger = ours | {"kvc-compact@32": kvc.KVCCompact(cache_size=32)}, Ledger(tmp_path / "a", quiet=True)
    with kvc.LLM(tiny_model(), "float32") as llm:
        replay.rows_of(llm, ledger, case, ours)
        resumed, whole = (replay.rows_of(llm, own, case, both) for own in (ledger, Ledger(tmp_path / "b", quiet=True)))
    assert [row["cell"] for row in whole] == [*ours, *both] and all(row["kl"] > 0 for row in whole)
    assert sorted(row["kl"] for row in resumed) == pytest.approx(sorted(row["kl"] for row in whole), rel=1e-3)
    assert len(Ledger(tmp_path / "a").results) == len(ledger.path.read_text().splitlines()) == 2


def test_kvzip_in_whole_blocks_holds_the_budget_and_shares_only_the_scores(tiny_model):
    cells = [(replay.RIVALS | replay.VARIANTS)[name](cache_size=32) for name in ("kvzip-narrow", "kvzip-narrow-equal")]
    with kvc.LLM(tiny_model(), "float32") as llm:
        requests = [kvc.Request(tiny.prompt(150), own, 1, shows_kept=True) for own in (cells, cells[1:])]
        [plain, equal], [alone] = tiny.answers(llm, requests)
        assert plain.at_16_bits[0] > equal.at_16_bits[0] == llm.shape.blocks(32) * llm.shape.block_bytes(2)
    assert (equal.kept == alone.kept).all()

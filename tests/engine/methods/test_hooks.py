"""What the engine does with the hooks and the fields of a method from outside."""

from dataclasses import InitVar, dataclass
from typing import Any

import numpy as np
import pytest
import torch

import kvc
import kvc_baselines as baselines

import tiny
from cached_oracle import Cached

EVICTING_NOTHING = [{"evicted_share": 0}, {"compression_rate": 1}, {"cache_size": 500}]


@pytest.fixture(scope="module")
def llm(tiny_model):
    return kvc.LLM(tiny_model())


@dataclass(frozen=True, kw_only=True)
class Holding(baselines.KeyDiff):
    held: Any = None
    unlisted: InitVar[int] = 0

    def __post_init__(self, unlisted):
        object.__setattr__(self, "unlisted", unlisted)
        super().__post_init__()


def one_at(place, make):
    return make([float(i == place) for i in range(1200)])


@pytest.mark.parametrize(
    "make",
    [
        lambda n: {"held": one_at(600 + n, torch.tensor)},
        lambda n: {"held": one_at(600 + n, np.array)},
        lambda n: {"held": {"deep": [(one_at(600 + n, torch.tensor),)]}},
        lambda n: {"held": torch.tensor([1 + n * 1e-6])},
        lambda n: {"held": (1, True)[n]},
        lambda n: {"unlisted": n},
    ],
)
def test_cells_share_scores_exactly_where_all_but_the_budget_is_equal(make):
    first, same, other = (Holding(cache_size=size, **make(n)).ranking_key() for size, n in ((8, 0), (9, 0), (8, 1)))
    assert len({first, same}) == 1 and first != other


def test_objects_that_print_alike_do_not_share_scores():
    assert len({Holding(cache_size=8, held=torch.nn.Linear(2, 2)).ranking_key() for _ in range(3)}) == 3


@dataclass(frozen=True, kw_only=True)
class OneBit(baselines.SnapKV):
    def rewrite(self, kept, prompt):
        assert prompt.attention(self.statistics()[0]).shape[2] == prompt.length
        return kept.keys, kept.values.sign()


@pytest.mark.parametrize("budget", EVICTING_NOTHING)
def test_rewrite_is_called_where_nothing_is_evicted(llm, tiny_model, budget):
    output, logits = tiny.answer_with_logits(llm, kvc.Request(tiny.prompt(40), [OneBit(**budget)], 4))
    dense = Cached(tiny_model(), tiny.prompt(40))
    for values in dense.values.values():
        values.sign_()
    torch.testing.assert_close(logits, dense.generate(4), atol=2e-4, rtol=1e-3)
    assert output.kv_bytes == llm.shape.blocks(40, "repeated") * llm.shape.block_bytes(4)


def test_a_prompt_that_is_kept_whole_needs_no_scores_unless_rewrite_reads_them(llm):
    @dataclass(frozen=True, kw_only=True)
    class Top(kvc.Method):
        reads: bool = False

        def score_layer(self, layer):
            return layer.keys[60].expand(layer.length, -1, -1).sum(-1).T

        def rewrite(self, kept, prompt):
            return kept.keys, kept.values * (prompt.layer_scores.mean() if self.reads else 2)

    assert llm.generate([tiny.prompt(20)], Top(cache_size=64), 2)[0].token_ids
    with pytest.raises(IndexError, match="60"):
        llm.generate([tiny.prompt(20)], Top(cache_size=64, reads=True), 2)


def test_kvc_compact_refits_nothing_where_nothing_is_evicted(llm):
    cells = [kvc.KVCompress(evicted_share=0, key_bits=8, value_bits=4)]
    cells += [kvc.KVCCompact(**budget) for budget in EVICTING_NOTHING]
    cells += [kvc.KVCCompact(evicted_share=0, key_bits=None, value_bits=None)]
    [[plain, *compact, wide]] = tiny.answers(llm, [kvc.Request(tiny.prompt(60), cells, 4, fidelity=True)])
    assert all(output.step_kl == pytest.approx(plain.step_kl, abs=1e-6) for output in compact)
    assert wide.kl == 0 < plain.kl


@dataclass(frozen=True, kw_only=True)
class Spoiling(kvc.Method):
    """One hook spoils the last of the layers that methods see."""

    hook: str
    bad: float

    def spoilt(self, hook, by_layer):
        by_layer = by_layer.float().clone()
        if hook == self.hook:
            by_layer[-1] = self.bad
        return by_layer

    def score(self, prompt):
        return self.spoilt("score", torch.zeros(prompt.shape.layers, 2, prompt.length))

    def allocate(self, ranking, cache_size):
        return self.spoilt("allocate", super().allocate(ranking, cache_size))

    def triggers(self):
        return kvc.Triggers(every=1)

    def rescore(self, held):
        return self.spoilt("rescore", held.positions)

    def rewrite(self, kept, prompt):
        return kept.keys, self.spoilt(
            "rewrite", kept.values
        ) if kept.layers.stop == prompt.shape.layers else kept.values


@dataclass(frozen=True, kw_only=True)
class SpoilingLayer(Spoiling):
    def score_layer(self, layer):
        return torch.full((2, layer.length), self.bad if layer.index == 2 else 0.0)


def test_a_number_that_is_not_finite_names_the_method_the_hook_and_the_layer(tmp_path):
    kinds = ["full_attention", "sliding_attention", "full_attention"]
    llm = kvc.LLM(tiny.save(tmp_path, "gemma2", layer_types=kinds), "float16", say=lambda *_: None)
    cells = [Spoiling(cache_size=16, hook=hook, bad=torch.nan) for hook in ("score", "allocate", "rescore", "rewrite")]
    cells += [Spoiling(cache_size=500, hook="rewrite", bad=bad) for bad in (torch.inf, 1e6)]
    cells += [SpoilingLayer(cache_size=16, hook="score_layer", bad=torch.nan)]
    results = {result.cell: result for result in llm.stream([kvc.Request(tiny.prompt(40), [*cells, None], 4)])}
    for index, cell in enumerate(cells):
        message = str(results[index].error)
        assert f"{type(cell).__name__}.{cell.hook} gave" in message and "layer 2" in message
    assert len(results[len(cells)].token_ids) == 4 and llm.pool.used == 0


@pytest.mark.parametrize("bits", [None, 8])
def test_the_protected_positions_outlive_every_later_cut(llm, bits):
    seen = []

    @dataclass(frozen=True, kw_only=True)
    class Oldest(baselines.StreamingLLM):
        def protected(self):
            return 6

        def rescore(self, held):
            seen.append(held.positions[0, 0].tolist())
            return -held.positions.float()

    llm.generate([tiny.prompt(90)], Oldest(cache_size=16, compress_every=2, key_bits=bits), 10, ignore_eos=True)
    assert len(seen) == 4
    for positions in seen:  # the six that the last cut protected, and the two since
        assert positions[-8:] == list(range(positions[-1] - 7, positions[-1] + 1))


def test_a_field_may_not_hide_a_hook():
    @dataclass(frozen=True, kw_only=True)
    class Mine(kvc.KVCompress):
        fits: int = 4

    with pytest.raises(kvc.KVCError, match="field fits hides the hook"):
        Mine(cache_size=32)


def test_a_field_may_have_the_name_of_a_later_setting_or_hook(tiny_model):
    @dataclass(frozen=True, kw_only=True)
    class Mine(kvc.KVCompress):
        codec: str = "halved"
        read: bool = True

        def rewrite(self, kept, prompt):
            return kept.keys, kept.values / (2 if self.codec == "halved" else 1)

    cells = [Mine(cache_size=32), Mine(cache_size=32, codec="same"), kvc.KVCompress(cache_size=32)]
    [[halved, same, plain]] = tiny.answers(kvc.LLM(tiny_model()), [kvc.Request(tiny.prompt(100), cells, 8)])
    assert halved.token_ids != same.token_ids == plain.token_ids and not halved.counted

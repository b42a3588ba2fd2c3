"""Methods as outsiders write them. Each cell gives alone what it gives among its variants and our own methods."""

import dataclasses
from dataclasses import dataclass, field
from pathlib import Path

import pytest
import torch

import kvc
import kvc_baselines as baselines

import tiny

PROMPT = tiny.prompt(100)
BUDGETS = [{"cache_size": 48}, {"compression_rate": 2, "min_cache_size": 33}, {"evicted_share": 0.4}]
EVICTING_NOTHING = [{"evicted_share": 0}, {"cache_size": 200}]
BASES = [getattr(baselines, name) for name in baselines.__all__ if name != "Press"]
BASES = [base for base in BASES if issubclass(base, kvc.Method)]
BASES += [kvc.KVCompress, kvc.KVCLookahead, kvc.KVCCompact]
method_class = dataclass(frozen=True, kw_only=True)


@pytest.fixture(scope="module")
def llm(tiny_model):
    return kvc.LLM(tiny_model(num_hidden_layers=2))


def answers(llm, cells):
    [outputs] = tiny.answers(llm, [kvc.Request(PROMPT, cells, 4, shows_kept=True)])
    return [(output.token_ids, output.kv_bytes, output.kept.tolist()) for output in outputs]


def signed(base):
    """A subclass with a field `sign`, in the hook that an outsider would take."""

    def score_layer(self, layer):
        scores = base.score_layer(self, layer) if base.score_layer is not kvc.Method.score_layer else None
        if isinstance(scores, tuple):
            return self.sign * scores[0], *scores[1:]
        if isinstance(scores, dict):
            return {name: part * (self.sign if "mean" in name else 1) for name, part in scores.items()}
        return self.sign * (layer.queries if self.layout == "repeated" else layer.keys)[..., 0].T

    members = {"score_layer": score_layer, "sign": 1, "__annotations__": {"sign": int}, "__module__": __name__}
    return method_class(type(f"Signed{base.__name__}", (base,), members))


@pytest.mark.parametrize("base", BASES)
def test_a_subclass_of_each_shipped_method_gives_alone_what_it_gives_among_variants(llm, base):
    kind, small = signed(base), {"key_bits": None, "value_bits": None}
    cells = [kind(sign=sign, **budget, **small) for budget in BUDGETS + EVICTING_NOTHING[:1] for sign in (1, -1)]
    cells.append(base(**BUDGETS[0], **small))
    together = answers(llm, cells)
    assert together == [answers(llm, [cell])[0] for cell in cells]
    assert together[1] not in (together[0], together[-1])


@method_class
class Plain(kvc.Method):
    """Each of its subclasses adds one hook, or one kind of field, whose effect depends on `n`."""

    n: int = 0

    def score(self, prompt):
        return torch.stack([prompt.keys(layer)[..., 0].T for layer in range(prompt.shape.layers)])


@method_class
class Scoring(Plain):
    def score(self, prompt):
        return super().score(prompt).roll(self.n, 2)


@method_class
class ByBudget(Plain):
    def score_for_budget(self, prompt, cache_size):
        return self.score(prompt).roll(cache_size + self.n, 2)


@method_class
class Attending(Plain):
    def statistics(self):
        return (kvc.AttentionSum(window=1 + 30 * self.n),)

    def score(self, prompt):
        return prompt.sum_groups(prompt.attention(self.statistics()[0]))


@method_class
class Protecting(Plain):
    def protected(self):
        return 20 * self.n + (self.cache_size or 0) // 8


@method_class
class Allocating(Plain):
    def allocate(self, ranking, cache_size):
        return ranking.by_layer([cache_size - 16 * self.n, cache_size])


@method_class
class Rewriting(Plain):
    def rewrite(self, kept, prompt):
        return kept.keys, kept.values.sign_() * (1 - 2 * self.n)


@method_class
class Rescoring(Plain):
    def triggers(self):
        return kvc.Triggers(every=1)

    def rescore(self, held):
        return held.values[..., self.n]

    def allocate(self, ranking, cache_size):
        return super().allocate(ranking, cache_size if ranking.length == len(PROMPT) else 4)


@method_class
class Drafting(Plain):
    def draft_lengths(self):
        return (1 + self.n,)

    def score(self, prompt):
        return super().score(prompt).roll(sum(len(draft.token_ids) for draft in prompt.drafts), 2)


@method_class
class Replaying(Plain):
    def replay_length(self, prompt_length, chat):
        return 1

    def score(self, prompt):
        rows = []
        prompt.replay([self.n], lambda layer: rows.append(layer.attention(kvc.AttentionMax())[:, : prompt.length]))
        return prompt.sum_groups(torch.stack(rows))


@method_class
class Weighted(kvc.Method):
    weights: torch.Tensor = field(default_factory=lambda: weights(0))

    def score_layer(self, layer):
        return layer.keys[..., 0].T * self.weights[600]


@method_class
class FromFile(kvc.Method):
    path: Path

    def score_layer(self, layer):
        return layer.keys[..., 0].T * torch.load(self.path)[600]


def weights(n):
    """They print alike."""
    return torch.ones(1200).index_fill_(0, torch.tensor(600), 1 - 2 * n)


def variant(kind, n, folder, budget):
    if kind is FromFile:
        torch.save(weights(n), folder / f"{n}.pt")
        return FromFile(path=folder / f"{n}.pt", **budget)
    return Weighted(weights=weights(n), **budget) if kind is Weighted else kind(n=n, **budget)


@pytest.mark.parametrize("kind", [*Plain.__subclasses__(), Weighted, FromFile])
def test_each_hook_and_kind_of_field_gives_alone_what_it_gives_among_variants(llm, kind, tmp_path):
    cells = [variant(kind, n, tmp_path, budget) for budget in BUDGETS + EVICTING_NOTHING for n in (0, 1)]
    *together, full = answers(llm, [*cells, None])
    assert together == [answers(llm, [cell])[0] for cell in cells]
    assert [together[i] != together[i + 1] for i in (0, 2, 4)] == [True] * 3
    assert [answer != full for answer in together[6:]] == [kind is Rewriting] * 4


def outside(base=Plain, **members):
    return method_class(type("Mine", (base,), {"__module__": __name__, **members}))


def said(llm, method):
    notices = []
    kvc.LLM(llm.checkpoint, say=lambda topic, text: notices.append(text)).generate([PROMPT], method, 1)
    return " ".join(notices)


def rescore(self, held):
    return held.positions


@pytest.mark.parametrize(
    ("kind", "complaint"),
    [
        (outside(rescore=rescore), "Mine.rescore is never called.*Define triggers"),
        (outside(rescore=rescore, triggers=lambda self: kvc.Triggers(power=1)), "Mine.rescore is never called"),
        (outside(baselines.TOVA, rescore=rescore), "Mine.rescore is never called.*Set compress_every"),
        (outside(trigger=lambda self: kvc.Triggers(every=1)), "Mine.trigger is no hook.*mean triggers"),
        (outside(protect=lambda self: 8), "Mine.protect is no hook.*mean protected"),
        (outside(outside(protected_positions=property(lambda self: 8))), "mean protected"),
        (outside(allocation=staticmethod(lambda ranking, size: None)), "mean allocate"),
        (outside(re_write=lambda self, kept, prompt: None), "mean rewrite"),
        (outside(baselines.SnapKV, score_layers=lambda self, layer: None), "mean score_layer"),
        (outside(baselines.SnapKV, window=4), "Mine.window has no effect.*window: int = 4"),
    ],
)
def test_a_part_that_does_nothing_is_said_and_fails_the_public_check(llm, kind, complaint):
    with pytest.raises(AssertionError, match=complaint) as caught:
        kvc.testing.check_method(kind(cache_size=48), llm)
    assert said(llm, kind(cache_size=48)) == str(caught.value)


def test_helpers_and_hooks_that_are_turned_off_on_purpose_are_not_said(llm):
    helped = outside(protect=lambda self: 8, protected=lambda self: self.protect(), describe=lambda self: "")
    used = outside(scores=lambda self, p: Plain.score(self, p), score_for_budget=lambda self, p, c: self.scores(p))
    off = outside(rescore=rescore, triggers=lambda self: None)
    narrower = outside(baselines.SnapKV, window=4, __annotations__={"window": int})
    for kind in (helped, used, off, narrower, outside(narrower), outside(baselines.TOVA), Rescoring):
        assert said(llm, kind(cache_size=48)) == ""


@pytest.mark.parametrize(
    ("kind", "complaint"),
    [
        (outside(signed(baselines.SnapKV), ranking_key=lambda self: 0), "depends on what else runs"),
        (outside(Weighted, ranking_key=lambda self: self.weights.shape), "depends on what else runs"),
        (
            outside(rewrite=lambda s, kept, p: (kept.keys, kept.values / (kept.keys.shape[2] < p.length))),
            "Mine.rewrite",
        ),
    ],
)
def test_the_public_check_meets_variants_and_a_budget_that_evicts_nothing(llm, kind, complaint):
    with pytest.raises((AssertionError, kvc.KVCError), match=complaint):
        kvc.testing.check_method(kind(cache_size=48), llm, [100])


def test_the_public_check_passes_good_methods_and_tries_the_variants_that_it_is_given(llm, tmp_path):
    for kind in (signed(baselines.SnapKV), Weighted, Rewriting, Protecting):
        kvc.testing.check_method(kind(cache_size=48), llm, [100])
    paths = [variant(FromFile, n, tmp_path, BUDGETS[0]).path for n in (0, 1)]
    first = outside(FromFile, ranking_key=lambda self: 0)(path=paths[0], cache_size=48)
    with pytest.raises(AssertionError, match="depends on what else runs"):
        kvc.testing.check_method(first, llm, [100], [dataclasses.replace(first, path=paths[1])])


@pytest.mark.parametrize(
    ("slip", "remedy"),
    [
        ({"triggers": lambda self: 2}, "returns a kvc.Triggers"),
        ({"triggers": kvc.Triggers(every=2)}, "must be a function"),
        ({"rescore": lambda self, held: held.logits().sum((2, 3))}, "Define latest_queries"),
        ({"rescore": lambda self, held: held.scores / 2}, "held.scores is NaN"),
    ],
)
def test_a_slip_in_compressing_while_decoding_is_told_with_its_remedy(llm, slip, remedy):
    sound = {"triggers": lambda self: kvc.Triggers(every=2), "rescore": lambda self, held: held.positions.float()}
    kind = type("Mine", (baselines.KeyDiff,), sound | slip | {"__module__": __name__})
    with pytest.raises(kvc.KVCError, match=remedy):
        llm.generate([PROMPT], kind(cache_size=32), 6, ignore_eos=True)


def test_check_method_asks_for_an_instance():
    with pytest.raises(AssertionError, match="Pass an instance"):
        kvc.testing.check_method(baselines.KeyDiff)

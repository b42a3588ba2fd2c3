"""The wider interface, and the methods that kvpress lacks against dense oracles. tests/peer has the others."""

import dataclasses

import pytest
import torch
from torch.nn import functional

import kvc
import kvc_baselines as baselines

import tiny
from cached_oracle import Cached

PROMPT = tiny.prompt(150)


def method(**hooks):
    return dataclasses.dataclass(frozen=True, kw_only=True)(type("Mine", (kvc.Method,), hooks))


def best(scores, count):
    """A mask. Among equal scores the later is kept."""
    order = sorted(range(len(scores)), key=lambda j: (float(scores[j]), j), reverse=True)
    return torch.zeros(len(scores), dtype=torch.bool).index_fill_(0, torch.tensor(order[:count]), True)


@pytest.fixture
def llm(tiny_model):
    return kvc.LLM(tiny_model())


@pytest.mark.parametrize("make", [*tiny.METHODS.values(), *tiny.TODAYS, kvc.KVCLookahead, kvc.KVCCompact])
def test_our_methods_pass_the_public_checks(make, llm):
    kvc.testing.check_method(make(cache_size=64), llm, (100, 150))


@pytest.mark.parametrize(
    ("hooks", "complaint"),
    [
        ({"score_layer": lambda self, layer: torch.rand(2, layer.length)}, "on chance"),
        ({"score_layer": lambda self, layer: layer.keys[..., 0].T * self.budget(99) % 7}, "use the budget only"),
        ({"score_layer": lambda self, layer: layer.keys[..., 0]}, r"score_layer gives the last two, \(2, 150\)"),
        (
            {"score_layer": lambda s, layer: layer.keys[..., 0].T, "allocate": lambda s, r, n: r.by_layer([2 * n] * 3)},
            "on a budget of",
        ),
    ],
)
def test_the_public_checks_catch_a_bad_method(hooks, complaint):
    with pytest.raises((AssertionError, kvc.KVCError), match=complaint):
        kvc.testing.check_method(method(**hooks)(cache_size=32))


def scribble(layer):
    names = "queries keys values hidden output_weight queries_before_rope keys_before_rope value_output_norms"
    for name in names.split():
        getattr(layer, name).mul_(-3).add_(1)
    return layer.keys[: layer.length, :, 0].T


def scribble_on_prompt(self, prompt, cache_size):
    prompt.attention(kvc.KVCompress(cache_size=64).statistics()[0]).neg_()
    prompt.keys(0).neg_(), prompt.values(0).neg_()
    prompt.replay([5, 6], scribble)
    return prompt.layer_scores.neg_()


def test_no_cell_depends_on_the_others_even_if_one_writes_to_all_that_it_sees(llm):
    careless = method(
        score_layer=lambda self, layer: scribble(layer),
        score_for_budget=scribble_on_prompt,
        statistics=lambda self: kvc.KVCompress(cache_size=64).statistics(),
        replay_length=lambda self, length, chat: 2,
    )
    makers = careless, *tiny.METHODS.values(), *tiny.TODAYS, kvc.KVCLookahead, kvc.KVCCompact
    cells = [careless(cache_size=48), *(make(cache_size=64) for make in makers), None]

    def seen(methods):
        [outputs] = tiny.answers(llm, [kvc.Request(PROMPT, methods, 4, shows_kept=True)])
        return [(output.token_ids, output.kept.tolist()) for output in outputs]

    alone = [seen([cell])[0] for cell in reversed(cells)][::-1]
    assert seen(cells) == alone and seen(cells[::-1]) == alone[::-1]


def test_budgets_share_each_layers_turn_and_the_view_ends_with_it(llm):
    views = []
    mine = method(score_layer=lambda self, layer: views.append(layer) or layer.hidden[:, :2].T)
    cells = [mine(cache_size=20), mine(evicted_share=0.5), mine(evicted_share=0.875), mine(evicted_share=0)]
    [outputs] = tiny.answers(llm, [kvc.Request(PROMPT, cells, 2, shows_kept=True)])
    assert len(views) == 3 and [set(o.kept.sum(-1).flatten().tolist()) for o in outputs] == [{20}, {75}, {18}, {150}]
    with pytest.raises(kvc.KVCError, match="does not outlive"):
        views[0].queries  # noqa: B018


@pytest.mark.parametrize("hook", ["score_layer", "rescore", "rewrite"])
def test_an_exception_fails_its_own_cell_alone(hook, llm):
    hooks = {"score_layer": lambda self, layer: layer.keys[..., 0].T, "triggers": lambda self: kvc.Triggers(every=2)}
    mine = method(**hooks | {hook: lambda *_: 1 / 0})(cache_size=32)
    for cells in ([mine, None], [None, mine], [mine]):
        results = {r.cell: r for r in llm.stream([kvc.Request(PROMPT, cells, 5)])}
        assert [type(results[i]) for i in range(len(cells))] == [kvc.Failure if c else kvc.Output for c in cells]
        assert llm.pool.used == 0


def test_a_replay_is_the_models_own_pass_and_leaves_the_cache_alone(llm, tiny_model):
    fed, seen = tiny.prompt(30, 5), []

    def score(self, prompt):
        before = llm.pool.keys[:-1].clone()
        prompt.replay(fed, lambda layer: seen.append(layer.attention(kvc.AttentionMax())))
        torch.testing.assert_close(llm.pool.keys[:-1], before, equal_nan=True, rtol=0, atol=0)
        return torch.zeros(3, 2, prompt.length)

    llm.generate([PROMPT], method(score=score, replay_length=lambda *_: 30)(cache_size=16), 1)
    expected = [weights[:, -30:].amax(1) for weights in Cached(tiny_model(), PROMPT + fed).attention.values()]
    torch.testing.assert_close(seen, expected, atol=1e-4, rtol=1e-3)


def test_a_replay_past_the_positions_is_refused_or_said(tiny_model):
    said, zipped = [], baselines.KVzip(cache_size=32)
    learned, rotary = (
        kvc.LLM(tiny_model(family), say=lambda _, text: said.append(text)) for family in ("gpt2", "llama")
    )
    with pytest.raises(kvc.KVCError, match="only 1,024 learned positions"):
        learned.generate([tiny.prompt(600)], zipped, 2)
    assert learned.counters.prefills == 0 and said == []
    assert rotary.generate([tiny.prompt(600)], zipped, 2) and "replay runs past" in said[0]


@pytest.mark.parametrize("across_layers", [False, True])
@pytest.mark.parametrize("share", [0.25, 0.6])
def test_defensive_kv_equals_its_dense_oracle(share, across_layers, llm, tiny_model):
    dense, m, all_scores = Cached(tiny_model(), PROMPT), len(PROMPT) - 32, []
    for layer, attention in dense.attention.items():
        rows = attention[:, -32:, :m]
        pooled = sum(functional.pad(rows, (2, 2))[..., shift : shift + m] for shift in range(5)) / 5
        pooled = pooled * rows.sum(-1, keepdim=True) / pooled.sum(-1, keepdim=True)
        slices = dense.modules[layer].o_proj.weight.data.chunk(8, dim=1)
        norms = torch.stack([(dense.values[layer][g // 4, :m] @ slices[g].T).abs().sum(1) for g in range(8)])
        norms, scores, sure = norms.view(2, 4, m).mean(1), torch.zeros(2, 150), torch.ones(2, 150, dtype=torch.bool)
        for head in range(2):
            worst = pooled[4 * head : 4 * head + 4].amax((0, 1))
            scores[head, :m] = worst.clamp(min=worst.mean()) * norms[head] / norms.sum(0)
            mean = rows[4 * head : 4 * head + 4].mean((0, 1))
            running = (mean / mean.sum()).sort(descending=True).values.cumsum(0)
            count = min(int((running < 0.9 - rows[..., -32:].sum(-1).mean()).sum()), max(int(m * (1 - share) - 32), 0))
            sure[head, :m] = best(mean, count) if count else False
        all_scores.append(scores.masked_fill(sure, scores.max()))
    groups = [torch.stack(all_scores)] if across_layers else all_scores
    kept = [best(g.flatten(), int(150 * (1 - share) * (g.numel() // 150))) for g in groups]
    cell = baselines.DefensiveKV(evicted_share=share, across_layers=across_layers)
    output, logits = tiny.answer_with_logits(llm, kvc.Request(PROMPT, [cell], 6, shows_kept=True))
    ours, expected, scores = output.kept.flatten(), torch.cat(kept), torch.stack(all_scores).flatten()
    torch.testing.assert_close(scores[ours].sort().values, scores[expected].sort().values)  # the marked ones tie
    assert (ours != expected).sum() <= 0.1 * ours.sum()
    dense.keep(output.kept)
    torch.testing.assert_close(logits, dense.generate(6), atol=2e-4, rtol=1e-3)


def test_kvzip_plus_equals_its_dense_oracle(llm, tiny_model, monkeypatch):
    monkeypatch.setattr("kvc.methods.layer.ENTRIES_AT_ONCE", 100_000)  # several runs of queries
    prompt, hidden, expected = PROMPT[:60], {}, []
    fed = llm.tokenizer("\n\nRepeat the previous context exactly.\n", add_special_tokens=False).input_ids + prompt
    dense = Cached(tiny_model(), prompt)
    for layer, block in enumerate(dense.model.model.layers):
        block.input_layernorm.register_forward_hook(lambda _, __, out, layer=layer: hidden.update({layer: out[0]}))
    dense.length = 0
    dense.feed(*prompt, *fed)
    for layer, attention in dense.attention.items():
        slices = dense.modules[layer].o_proj.weight.data.chunk(8, dim=1)
        norms = torch.stack([(dense.values[layer][g // 4, :60] @ slices[g].T).norm(dim=1) for g in range(8)])
        weights = attention[:, 60:, :60] * norms[:, None] / hidden[layer][60:].norm(dim=1)[:, None]
        expected.append(weights.amax(1).view(2, 4, 60).amax(1))
    cell = baselines.KVzipPlus(cache_size=20, sinks=0)
    [[output]] = tiny.answers(llm, [kvc.Request(prompt, [cell], 1, shows_kept=True)])
    assert torch.equal(output.kept.flatten(), best(torch.stack(expected).flatten(), 6 * 20))
    kvc.testing.check_method(cell, llm, [40])


def rkv_cut(dense, slots, size):
    """`slots` holds each head's positions in the authors' order."""
    for (layer, head), order in slots.items():
        if len(order) <= size:
            continue
        keys, queries = dense.keys[layer][head, order], dense.queries[layer][4 * head : 4 * head + 4, -8:]
        weights = (queries @ keys.T / 4).amax(0)[:, :-8].softmax(-1).mean(0)
        importance = torch.stack([weights[max(j - 3, 0) : j + 4].max() for j in range(len(weights))])
        cosines = functional.cosine_similarity(keys[:, None], keys[None], dim=-1).fill_diagonal_(0)
        for row in cosines:
            row[max([0, *(row > 0.5).nonzero()[:, 0].tolist()])] = 0
        scores = 0.07 * importance - 0.93 * cosines.mean(0).softmax(0)[:-8]
        slots[layer, head] = [order[j] for j in scores.topk(size - 8).indices] + order[-8:]
        dense.kept[layer][head] = False
        dense.kept[layer][head, slots[layer, head]] = True


@pytest.mark.parametrize("length", [20, 61])
def test_rkv_equals_its_dense_oracle_while_it_decodes(length, llm, tiny_model):
    dense = Cached(tiny_model(), PROMPT[:length])
    slots = {(layer, head): list(range(length)) for layer in range(3) for head in range(2)}
    rkv_cut(dense, slots, 32)

    def after_step():
        for order in slots.values():
            order.append(dense.length - 1)
        if (dense.length - 1) % 16 == 0:
            rkv_cut(dense, slots, 32)

    request = kvc.Request(PROMPT[:length], [baselines.RKV(cache_size=32, compress_every=16)], 60)
    output, logits = tiny.answer_with_logits(llm, request)
    torch.testing.assert_close(logits, dense.generate(60, after_step), atol=2e-4, rtol=1e-3)
    assert output.peak_kv_bytes == llm.shape.blocks(48) * llm.shape.block_bytes(4)


@pytest.mark.parametrize("make", [baselines.TOVA, baselines.StreamingLLM])
def test_a_cut_after_every_step_equals_the_dense_oracle(make, llm, tiny_model):
    dense = Cached(tiny_model(), PROMPT[:10])

    def after_step():
        for layer, kept in dense.kept.items():
            scores = dense.attention[layer][:, -1].mean(0) if make is baselines.TOVA else torch.arange(dense.length) < 4
            kept &= best(scores.float().masked_fill(~kept[0], -1), 20)

    _, logits = tiny.answer_with_logits(llm, kvc.Request(PROMPT[:10], [make(cache_size=20, compress_every=1)], 40))
    torch.testing.assert_close(logits, dense.generate(40, after_step), atol=2e-4, rtol=1e-3)


@pytest.mark.parametrize("make", tiny.TODAYS)
def test_a_prompt_shorter_than_any_window_is_compressed_too(make, llm):
    [outputs] = tiny.answers(llm, [kvc.Request(PROMPT[:3], [make(evicted_share=0.5)], 2, shows_kept=True)])
    assert 0 < outputs[0].kept.sum() <= (18 if make is baselines.RKV else 9)

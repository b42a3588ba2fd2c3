"""KVC-replay: its numbers against a dense oracle, its one replay, and hard keys."""

from dataclasses import dataclass, field

import pytest
import torch
from replay_oracle import Replayed

import kvc
from kvc.methods import replay_attention, replay_record

import tiny


@dataclass(frozen=True, kw_only=True)
class Watched(kvc.KVCReplay):
    seen: dict = field(default_factory=dict)

    def score(self, prompt):
        return self.seen.setdefault("scores", super().score(prompt))

    def tune_tiers(self, prompt):
        return self.seen.setdefault("tuning", super().tune_tiers(prompt))


@pytest.fixture(scope="module")
def llm(tiny_model):
    with kvc.LLM(tiny_model(), "float32") as opened:
        yield opened


@pytest.fixture
def replays(monkeypatch):
    """The length of each prompt that is replayed."""
    lengths, start = [], replay_record.ReplayRecord.__init__

    def counted(record, prompt, *rest):
        lengths.append(prompt.length)
        start(record, prompt, *rest)

    monkeypatch.setattr(replay_record.ReplayRecord, "__init__", counted)
    return lengths


@pytest.mark.parametrize(
    ("family", "sizes", "fused", "tiered"),
    [
        ("llama", {}, True, True),
        ("llama", {"head_dim": 24}, False, True),
        ("gemma2", {}, False, False),
        ("gpt_oss", {}, False, False),
    ],
)
def test_it_equals_a_dense_oracle(tiny_model, monkeypatch, family, sizes, fused, tiered):
    """Two chunks share a stem. Gemma 2 and GPT-OSS have windows, a cap and sinks, and the last runs on PyTorch."""
    monkeypatch.setattr("kvc.kernels.chunks.ENTRIES_AT_ONCE", 1 << 19)
    monkeypatch.setattr(replay_attention, "HELD_WEIGHTS", 1 << 30 if tiered else 0)
    monkeypatch.setattr(replay_attention, "_STRIP", 24)
    folder, prompt, codec = tiny_model(family, **sizes), tiny.prompt(120), kvc.Tiered() if tiered else None
    method = Watched(cache_size=32, chunk_size=48, fit_tokens=200, ridge=0.5, codec=codec, logit_error=None)
    request = kvc.Request(prompt, [method], 4, shows_kept=True)
    llm = kvc.LLM(folder, "float32", fused=fused, backend="torch" if family == "gpt_oss" else "auto")
    output, logits = tiny.answer_with_logits(llm, request)
    oracle, kept = Replayed(folder, prompt, 48), output.kept
    torch.testing.assert_close(method.seen["scores"][..., :-4], oracle.scores[..., :-4], rtol=1e-3, atol=1e-9)
    assert kept[..., :4].all() and kept[..., -4:].all() and not kept.all()
    if not tiered:
        assert torch.equal(kept, oracle.scores >= oracle.scores.flatten().topk(32 * kept[..., 0].numel()).values[-1])

    def distance(ridge):
        dense = oracle.compressed(kept, ridge, 200, tiered)
        return (torch.stack([dense.feed(token) for token in output.token_ids[:-1]]) - logits[1:]).abs().mean()

    assert distance(0.5) < (0.05 if tiered else 0.001) * distance(None)


def test_a_refit_by_blocks_gains_most_of_what_the_exact_one_does(monkeypatch):
    scaled, keys, values, own = torch.randn(4, 300, 16, generator=torch.Generator().manual_seed(0))
    queries = replay_attention.Queries(scaled / 2, torch.zeros(300, 1), own, 0.0)
    wanted, kept = queries.attend(keys, values)[0], (keys[:50], values[:50])

    def gain():
        fitted = replay_attention.refitted(queries, wanted, *kept, 1.0)
        before, after = ((queries.attend(kept[0], v)[0] - wanted).square().sum() for v in (kept[1], fitted))
        return before - after - (fitted - kept[1]).square().sum()

    exact = gain()
    monkeypatch.setattr(replay_attention, "FIT_BLOCK", 8)
    by_blocks = gain()
    assert 0.9 * exact < by_blocks < exact
    monkeypatch.setattr(replay_attention, "HELD_WEIGHTS", 0)
    torch.testing.assert_close(gain(), by_blocks, rtol=1e-4, atol=0)


def test_one_replay_serves_every_budget_within_its_bytes(llm, replays):
    cells = [kvc.KVCReplay(cache_size=size) for size in (16, 48)] + [kvc.KVCReplay(evicted_share=0, ridge=2.0)]
    requests = [kvc.Request(tiny.prompt(length), cells, 2, shows_kept=True) for length in (170, 180)]
    for *evicting, whole in tiny.answers(llm, requests):
        assert whole.kept.all()
        for output, size in zip(evicting, (16, 48), strict=True):
            assert output.at_16_bits[0] <= llm.shape.blocks(size) * llm.shape.block_bytes(2) and not output.counted
    assert sorted(replays) == [170, 180]


def test_short_prompts_are_kept_whole(llm):
    """The last is the chat's opening alone, which leaves nothing to repeat."""
    opening = llm.tokenizer("user: ").input_ids
    cells = [kvc.KVCReplay(cache_size=16), kvc.KVCReplay(cache_size=16, codec=None), None]
    requests = [kvc.Request(ids, cells, 3, shows_kept=True) for ids in ([7], tiny.prompt(5), opening)]
    for tiered, wide, full in tiny.answers(llm, requests):
        assert tiered.kept.all() and wide.token_ids == full.token_ids


def test_a_context_is_rebuilt_the_same_and_only_the_latest_keeps_its_replay(llm, replays):
    method, prompt, question = kvc.KVCReplay(cache_size=32), tiny.prompt(140), tiny.prompt(9, 1)
    [[expected]] = tiny.answers(llm, [kvc.Request(prompt, [method], 4, question_ids=question)])
    replays.clear()
    with llm.prefill(prompt, methods=[method]) as whole, llm.prefill(prompt[:20], methods=[method]) as other:
        for context in (whole, whole, other):
            context.compress(method).close()
        small = whole.compress(method)
    assert replays == [140, 20, 140]
    with small:
        assert llm.used_bytes == small.kv_bytes == expected.kv_bytes
        before = small.log_probs(question)
        tiny.drop(llm, small)
        assert torch.equal(small.log_probs(question), before) and replays[3:] == [140]
        with small.extend(question) as asked:
            assert asked.generate(4, ignore_eos=True).token_ids == expected.token_ids


@pytest.mark.parametrize(("channel", "is_widened"), [(0, True), (7, False)], ids=["fast", "slow"])
def test_a_large_key_bias_costs_little(tmp_path, channel, is_widened):
    """Where RoPE hardly turns the bias, the keys' mean takes it away. Where it does, the layer needs more bits."""
    model = tiny.model("qwen2", rope_parameters={"rope_type": "default", "rope_theta": 1e6})
    model.model.layers[0].self_attn.k_proj.bias.data.view(2, 16)[:, channel] = 600
    model.save_pretrained(tmp_path), tiny.tokenizer().save_pretrained(tmp_path)
    settings = {"evicted_share": 0, "codec": kvc.Tiered(value_bits=8, fine_value_bits=8), "ridge": None}
    cells = [Watched(**settings), kvc.KVCReplay(**settings, logit_error=None)]
    cells += [kvc.KVCReplay(cache_size=32), kvc.KVCReplay(cache_size=32, logit_error=None)]
    request = kvc.Request(tiny.prompt(128), cells, 24, question_ids=[1], fidelity=True, shows_kept=True)
    llm = kvc.LLM(tmp_path, "float32")
    [[ours, unwidened, small, small_unwidened]] = tiny.answers(llm, [request])
    assert small.at_16_bits[0] <= llm.shape.blocks(32) * llm.shape.block_bytes(2)
    assert (small.kept.sum() < small_unwidened.kept.sum()) == is_widened
    assert list(cells[0].seen["tuning"].widths) == ([0] if is_widened else [])
    for wide, narrow in ((ours, unwidened), (small, small_unwidened)):
        assert wide.kl < 0.6 * narrow.kl if is_widened else wide.kl == pytest.approx(narrow.kl)


def test_it_passes_the_checks_of_any_method(llm):
    kvc.testing.check_method(kvc.KVCReplay(cache_size=16), llm, (90,), [kvc.KVCReplay(cache_size=16, fit_tokens=9)])


@pytest.mark.parametrize(
    "setting", [{"ridge": 0}, {"logit_error": "x"}, {"chunk_size": 0}, {"fit_tokens": 0}, {"layout": "repeated"}]
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(kvc.KVCError, match=next(iter(setting))):
        kvc.KVCReplay(cache_size=32, **setting)


@pytest.mark.parametrize("codec", ["tiered", kvc.Tiered])
def test_a_codecs_name_or_class_is_not_taken_for_no_codec(codec):
    with pytest.raises(kvc.KVCError, match="codec must be"):
        kvc.KVCReplay(cache_size=32, codec=codec)


def test_the_least_budget_has_room_for_the_sinks(llm):
    with pytest.raises(kvc.KVCError, match="least budget is 104"):
        kvc.KVCReplay(cache_size=16, sinks=100)
    request = kvc.Request(tiny.prompt(40), [kvc.KVCReplay(evicted_share=0.99, codec=None)], 1, shows_kept=True)
    [[output]] = tiny.answers(llm, [request])
    assert output.kept[..., :4].all() and output.kept[..., -4:].all() and not output.kept[..., 4:-4].any()

"""Methods that read only some blocks: Quest against a dense statement, and the hook as a user meets it."""

import runpy
from dataclasses import dataclass
from statistics import fmean

import pytest
import torch
from sparse_oracle import DenseQuest

import kvc
import kvc_baselines as baselines
from kvc.methods.idle import idle_parts
from kvc.requirements import least_blocks

import tiny
from support import ROOT

BLOCK_BYTES = 2048
QUEST = baselines.Quest(cache_size=48, dense_layers=1)


@pytest.fixture(scope="module")
def llm(tiny_model):
    return kvc.LLM(tiny_model(), "float32")


def told(output):
    return output.token_ids, output.kv_bytes, output.peak_kv_bytes, output.read_bytes, output.read_bytes_16bit


@dataclass(frozen=True, kw_only=True)
class EvictsThenReads(baselines.AdaSnapKV):
    """Its heads differ in length, and some are shorter than what they may read."""

    summaries, read = baselines.Quest.summaries, baselines.Quest.read

    def allocate(self, ranking, cache_size):
        return torch.tensor([[cache_size + 37, cache_size - 37]] * ranking.layers)

    def read_budget(self, layer, cache_size):
        return 64


def test_quest_equals_a_dense_statement_through_300_tokens(llm, tiny_model):
    """The answer begins below the budget, and passes it. 16 summaries fill a block, so a second one begins too."""
    prompt, quest = tiny.prompt(70), baselines.Quest(cache_size=96, dense_layers=1)
    output, logits = tiny.answer_with_logits(llm, kvc.Request(prompt, [quest], 301))
    oracle = DenseQuest(tiny_model(), prompt, 96, 1)
    torch.testing.assert_close(logits, oracle.generate(301), atol=2e-4, rtol=0)
    summaries = [4 * -(-(position // 16) // 16) if position >= 96 else 0 for position in range(70, 370)]
    assert output.read_bytes == pytest.approx((fmean(oracle.pages_read[1:]) + fmean(summaries)) * BLOCK_BYTES)
    assert (output.kv_bytes, output.peak_kv_bytes) == ((6 * 5 + 4) * BLOCK_BYTES, (6 * 24 + 8) * BLOCK_BYTES)


@pytest.mark.parametrize(
    ("family", "backend", "budget"), [("llama", "torch", 40), ("gemma2", "cpu", 48), ("gpt_oss", "cpu", 16)]
)
def test_other_back_ends_and_models_skip_alike(tiny_model, family, backend, budget):
    folder, prompt = tiny_model(family), tiny.prompt(90)
    request = kvc.Request(prompt, [baselines.Quest(cache_size=budget, dense_layers=0)], 12)
    _, logits = tiny.answer_with_logits(kvc.LLM(folder, "float32", backend=backend), request)
    torch.testing.assert_close(logits, DenseQuest(folder, prompt, budget, 0).generate(12), atol=2e-4, rtol=0)


def test_a_method_may_evict_and_then_read(llm, tiny_model):
    prompt, method = tiny.prompt(200), EvictsThenReads(cache_size=80, layout="grouped")
    output, logits = tiny.answer_with_logits(llm, kvc.Request(prompt, [method], 30, shows_kept=True))
    oracle = DenseQuest(tiny_model(), prompt, 64, 0)
    oracle.keep(output.kept)
    torch.testing.assert_close(logits, oracle.generate(30), atol=2e-4, rtol=0)
    assert output.read_bytes == pytest.approx((fmean(oracle.pages_read[1:]) + 6) * BLOCK_BYTES)


def test_a_budget_that_covers_the_answer_is_the_full_cache(llm):
    cells = [None, baselines.Quest(cache_size=80), baselines.Quest(compression_rate=1)]
    full, *others = tiny.answers(llm, [kvc.Request(tiny.prompt(60), cells, 21)])[0]
    assert [told(output) for output in others] == [told(full)] * 2


def test_results_depend_on_neither_the_batch_nor_preemption(llm, tiny_model):
    cells = [QUEST, None, baselines.Quest(cache_size=32, layout="repeated"), kvc.KVCompress(cache_size=32, key_bits=8)]
    options = {"question_ids": tiny.prompt(20, 9), "samples": 2, "sampling": kvc.Sampling(1.0), "fidelity": True}
    requests = [kvc.Request(tiny.prompt(50 + 7 * seed, seed), cells, 14, **options) for seed in range(2)]
    tight = kvc.LLM(tiny_model(), "float32", cache_tokens=432, preempt=True)
    for request, outputs in zip(requests, tiny.answers(tight, requests), strict=True):
        for cell in (0, 2):
            [alone] = tiny.answers(llm, [kvc.Request(request.token_ids, [cells[cell]], 14, **options)])
            beside = [output for output in outputs if output.cell == cell]
            assert list(map(told, beside)) == list(map(told, alone))
            assert beside[0].step_kl == pytest.approx(alone[0].step_kl, abs=1e-5) and beside[0].kl > 1e-3
    assert tight.counters.preemptions and tight.pool.used == 0


@pytest.mark.parametrize("length", [1, 16, 250])
def test_the_least_pool_that_is_accepted_has_room_for_the_summaries(llm, tiny_model, length):
    request = kvc.Request(tiny.prompt(length), [baselines.Quest(cache_size=16, dense_layers=0)], 24)
    tokens = llm.shape.tokens(least_blocks(request, llm.shape, False))
    [[found]] = tiny.answers(kvc.LLM(tiny_model(), "float32", cache_tokens=tokens), [request])
    assert found.peak_kv_bytes == tokens // 16 * 6 * BLOCK_BYTES
    assert told(found) == told(tiny.answers(llm, [request])[0][0])


def test_known_tokens_read_as_if_they_came_one_by_one(llm, tiny_model):
    prompt, more = tiny.prompt(260), tiny.prompt(45, 1)
    oracle = DenseQuest(tiny_model(), prompt, 48, 1)
    logits = torch.stack([oracle.logits, *map(oracle.feed, more[:-1])])
    expected = logits.log_softmax(-1)[range(45), more]
    with llm.prefill(prompt, methods=[QUEST]) as whole, whole.compress(QUEST) as small:
        assert llm.used_bytes - whole.kv_bytes == (6 + 4) * BLOCK_BYTES, "it copies only each head's last block"
        torch.testing.assert_close(small.log_probs(more), expected, atol=2e-4, rtol=0)
        with small.extend(more[:15]) as asked:
            shared = asked.log_probs(more[15:])
            tiny.assert_each_block_has_one_owner(llm)
            tiny.drop(llm, asked), tiny.drop(llm, small)
            assert torch.equal(asked.log_probs(more[15:]), shared)
        torch.testing.assert_close(shared, expected[15:], atol=2e-4, rtol=0)
    assert llm.used_bytes == 0


def test_each_block_is_summarised_once(llm):
    counted = []

    @dataclass(frozen=True, kw_only=True)
    class Counting(kvc.Method):
        def summaries(self):
            mean = {"mean": lambda keys, values: counted.append(len(keys)) or keys.mean(1)}
            return mean | {"first": lambda keys, values: values[:, 0], "ones": lambda keys, values: keys[:, 0] * 0 + 1}

        def read(self, view):
            assert view.summary("ones").eq(1).all() and view.blocks == view.position // 16
            return view.summary("mean").sum(-1)

    llm.generate([tiny.prompt(40)], method=Counting(cache_size=32), max_new_tokens=30, ignore_eos=True)
    assert sum(counted) == 6 * (69 // 16)


def test_drafts_read_all_that_they_keep(llm):
    @dataclass(frozen=True, kw_only=True)
    class Latest(kvc.KVCLookahead):
        def read_budget(self, layer, cache_size):
            return 32

        def read(self, view):
            return torch.arange(view.blocks).expand(len(view.queries), -1)

    cells = [Latest(cache_size=64), kvc.KVCLookahead(cache_size=64)]
    [[sparse, dense]] = tiny.answers(llm, [kvc.Request(tiny.prompt(150), cells, 10, shows_kept=True)])
    assert torch.equal(sparse.kept, dense.kept) and sparse.read_bytes <= 12 * BLOCK_BYTES < dense.read_bytes


@pytest.mark.parametrize(
    ("summary", "scores", "message"),
    [
        (lambda keys: keys[:, 0], lambda found: 1 / 0, "Faulty.read raised ZeroDivisionError in layer 2"),
        (lambda keys: keys[:, 0], lambda found: found.T, r"Faulty.read gave \(3, 2\) in layer 2"),
        (lambda keys: keys[:, 0], lambda found: None, "Faulty.read gave a NoneType in layer 2"),
        (lambda keys: keys[:, 0], lambda found: found.log(), "Faulty.read gave NaN in layer 2"),
        (lambda keys: keys, lambda found: found, r"Faulty.summaries\(\)\['one'\] gave \(6, 16, 16\) in layer 2"),
    ],
)
def test_a_fault_fails_only_its_own_cell(llm, summary, scores, message):
    @dataclass(frozen=True, kw_only=True)
    class Faulty(baselines.Quest):
        def summaries(self):
            return {"one": lambda keys, values: summary(keys)}

        def read(self, view):
            return scores(view.summary("one").sum(-1))

    results = sorted(
        llm.stream([kvc.Request(tiny.prompt(50), [Faulty(cache_size=32), QUEST], 4)]), key=lambda r: r.cell
    )
    with pytest.raises(kvc.KVCError, match=message):
        raise results[0].error
    assert told(results[1]) == told(tiny.answers(llm, [kvc.Request(tiny.prompt(50), [QUEST], 4)])[0][0])
    assert llm.pool.used == 0


def test_what_would_move_a_summarised_entry_is_refused(tiny_model):
    with pytest.raises(kvc.KVCError, match="Unset key_bits"):
        baselines.Quest(cache_size=32, key_bits=8)
    with pytest.raises(kvc.KVCError, match="cannot also evict while it decodes"):
        type("Both", (kvc.KVCompress,), {"read": baselines.Quest.read})(cache_size=32, compress_every=4)
    with pytest.raises(kvc.KVCError, match="sliding window"):
        kvc.LLM(tiny_model("mistral", sliding_window=40)).generate([tiny.prompt(50)], method=QUEST)


def test_idle_reading_hooks_are_pointed_out():
    def notices(base, **parts):
        return " ".join(idle_parts(type("Mine", (base,), parts | {"__module__": __name__})(cache_size=64)).values())

    assert "has no read" in notices(baselines.KeyDiff, summaries=baselines.Quest.summaries)
    assert "Define read_budget" in notices(baselines.KeyDiff, read=baselines.Quest.read)
    assert "Did you mean summaries?" in notices(baselines.Quest, summarise=lambda self: {})


def test_the_manuals_reader_passes_the_public_checks(llm):
    example = runpy.run_path(ROOT / "examples/mean_key.py")["MeanKey"]
    kvc.testing.check_method(example(cache_size=32), llm, lengths=(70,))
    source = (ROOT / "examples/mean_key.py").read_text()
    assert source[source.index("@dataclass") :] in (ROOT / "docs/guides/own-method.md").read_text()

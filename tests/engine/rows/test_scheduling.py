"""Forks, waves, preemption, and the blocks' bookkeeping."""

import random
import weakref
from dataclasses import dataclass
from types import SimpleNamespace

import pytest
import torch

import kvc
import kvc_baselines as baselines
from kvc.kernels.stopwatch import Stopwatch
from kvc.requirements import least_blocks

import tiny

TABLE = [None, *(make(cache_size=size) for size in (32, 48, 64, 96) for make in tiny.METHODS.values())]


def tokens(llm, requests):
    return [[output.token_ids for output in outputs] for outputs in tiny.answers(llm, requests)]


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["torch", "cpu"])
def test_a_cell_is_the_same_alone_among_36_others_and_in_waves(tiny_model, backend):
    llm, prompts = kvc.LLM(tiny_model(), backend=backend, device="cpu"), [tiny.prompt(330), tiny.prompt(70, 1)]
    requests = [kvc.Request(prompt, TABLE, 10) for prompt in prompts]
    together = tokens(llm, requests)
    assert llm.counters.prefills == 2 and llm.counters.max_batch > 37
    assert len({tuple(cell) for cell in together[0]}) > 20, "the cells must differ for this to show anything"
    assert [[tokens(llm, [kvc.Request(p, [m], 10)])[0][0] for m in TABLE] for p in prompts] == together

    llm.cache_tokens = 1200
    assert tokens(llm, requests) == together
    assert llm.counters.prefills == 2 and llm.counters.max_batch < 20

    llm.cache_tokens = llm.shape.tokens(max(least_blocks(request, llm.shape, False) for request in requests))
    assert tokens(llm, requests) == together
    assert llm.counters.prefills > 2, "the largest forks do not fit beside their prefill"


def test_eviction_returns_blocks_and_the_full_cache_copies_none(tiny_model):
    llm = kvc.LLM(tiny_model())
    for methods, held in [
        ([kvc.KVCompress(cache_size=32)], 32),
        ([None], 160),
        ([None, kvc.KVCompress(cache_size=32)], 192),
    ]:
        request = kvc.Request(tiny.prompt(160), methods, 4)
        run = tiny.answering(llm, [request])
        run.advance()
        assert llm.pool.used == llm.shape.blocks(held)
        while not run.done:
            run.advance()
        assert llm.pool.used == 0


@pytest.mark.parametrize("limit", [{"cache_tokens": 224}, {"cache_tokens": 288}, {"max_sequences": 1}])
def test_a_fork_that_waits_for_the_full_cell_takes_over_its_blocks(tiny_model, limit):
    requests = [kvc.Request(tiny.prompt(200, seed), [None, kvc.KVCompress(cache_size=64)], 24) for seed in range(3)]
    llm = kvc.LLM(tiny_model(), device="cpu", **limit)
    assert tokens(llm, requests) == tokens(kvc.LLM(tiny_model(), device="cpu"), requests)
    assert sorted(llm.pool.free_blocks().tolist()) == list(range(llm.pool.size))


def test_a_lone_drafting_cell_is_prefilled_once_if_its_fork_fits_beside_it(tiny_model):
    llm, request = kvc.LLM(tiny_model()), kvc.Request(tiny.prompt(200), [kvc.KVCLookahead(cache_size=64)], 24)
    llm.cache_tokens = 208 + 96
    tiny.answers(llm, [request])
    assert llm.counters.prefills == 1


def random_method(generator):
    size = generator.choice([32, 40, 64])
    triggers = {name: generator.choice(values) for name, values in [
        ("compress_every", [0, 1, 6]), ("compress_after_tokens", [0, 20]),
        ("compress_on_prefill", [False, True]), ("compress_on_pressure", [False, True]),
    ]}  # fmt: skip
    return generator.choice([
        None, None, kvc.KVCompress(cache_size=size, **triggers), kvc.KVCLookahead(cache_size=size, **triggers),
        kvc.KVCompress(compression_rate=3, min_cache_size=16, **triggers), baselines.Random(cache_size=5),
        generator.choice(list(tiny.METHODS.values()))(cache_size=size),
    ])  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("preempt", [False, True])
def test_random_workloads_end_and_return_every_block(tiny_model, preempt):
    roomy, preemptions = kvc.LLM(tiny_model(), device="cpu"), 0
    for seed in range(25):
        generator = random.Random(seed)
        requests = [
            kvc.Request(
                tiny.prompt(generator.randint(1, 130), generator.random()),
                [None] * generator.choice([0, 0, 1])
                + [random_method(generator) for _ in range(generator.choice([1, 1, 3]))],
                generator.randint(1, 40),
                generator.sample(range(256), 4),
                stop_at_first_token=generator.random() < 0.5,
                question_ids=tiny.prompt(generator.choice([0, 0, 0, 9])),
                fidelity=generator.random() < 0.15,
            )
            for _ in range(6)
        ]
        least = roomy.shape.tokens(max(least_blocks(request, roomy.shape, preempt) for request in requests))
        sizes = {
            "cache_tokens": least + generator.choice([0, 0, 48]),
            "max_sequences": generator.choice([1, 2, 256, 256]),
        }
        llm = kvc.LLM(tiny_model(), device="cpu", preempt=preempt, max_round_entries=1, **sizes)
        run, arrivals, outputs = tiny.answering(llm, [], requests), list(requests), []
        for _ in range(5000):
            if arrivals and (run.done or generator.random() < 0.4):
                run.add([arrivals.pop()])
            if run.done:
                break
            outputs += run.advance()
            tiny.assert_each_block_has_one_owner(llm)
        assert run.done and llm.pool.used == 0, seed
        preemptions += llm.counters.preemptions

        expected = {(o.request, o.cell): o for outputs in tiny.answers(roomy, requests) for o in outputs}
        assert sorted((id(o.request), o.cell) for o in outputs) == sorted((id(r), cell) for r, cell in expected)
        for output in outputs:
            twin = expected[output.request, output.cell]
            assert output.kv_bytes == twin.kv_bytes, seed
            if not (preempt and (method := output.request.methods[output.cell]) and method.triggers()):
                assert (output.token_ids, output.step_kl) == (twin.token_ids, twin.step_kl), seed
    assert preemptions > 10 if preempt else preemptions == 0


@pytest.mark.parametrize(
    "method",
    [
        kvc.KVCompress(cache_size=48),
        baselines.KVzip(evicted_share=0.5),
        kvc.KVCCompact(cache_size=32, key_bits=None, value_bits=None),
        baselines.TOVA(cache_size=16, compress_every=40),
        kvc.KVCompress(cache_size=16, compress_every=40),
    ],
)
def test_a_preempted_answer_is_the_one_that_it_would_have_been(tiny_model, method):
    requests = [kvc.Request(tiny.prompt(64, seed), [method], 60, shows_kept=True) for seed in range(4)]
    tight, roomy = (kvc.LLM(tiny_model(), device="cpu", preempt=True, cache_tokens=size) for size in (160, 1024))
    found, expected = (
        [(o.token_ids, o.kv_bytes, o.peak_kv_bytes, o.kept.tolist()) for [o] in tiny.answers(llm, requests)]
        for llm in (tight, roomy)
    )
    assert found == expected and tight.counters.preemptions > roomy.counters.preemptions == 0


@pytest.mark.parametrize(("method", "fidelity"), [(kvc.KVCompress, True), (kvc.KVCLookahead, False)])
def test_prompts_batch_together_with_fidelity_or_drafts(tiny_model, method, fidelity):
    llm, cells = kvc.LLM(tiny_model()), [None, method(cache_size=48)]
    tiny.answers(llm, [kvc.Request(tiny.prompt(150, seed), cells, 32, fidelity=fidelity) for seed in range(16)])
    assert 31 < llm.counters.steps <= 2.5 * 31 and llm.counters.prefills == 16


def test_only_so_many_prompts_hold_their_scores_at_once(tiny_model, monkeypatch):
    monkeypatch.setattr("kvc.rows.answering.SCORED_TOKENS", 450)
    llm, held = kvc.LLM(tiny_model()), []
    run = tiny.answering(
        llm, [kvc.Request(tiny.prompt(150, n), [kvc.KVCLookahead(cache_size=48)], 20) for n in range(8)]
    )
    while not run.done:
        run.advance()
        held.append(sum(bool(s.resident and s.resident.scoring) for s in llm._scheduler.ledger.live))
    assert max(held) == 3


def test_a_peak_under_a_sliding_window_is_that_of_single_tokens(tiny_model, monkeypatch):
    llm = kvc.LLM(tiny_model("gemma3_text"), say=lambda *_: None)
    cells = [None, kvc.KVCompress(cache_size=32)]
    requests = [kvc.Request(tiny.prompt(70 + n), cells, 2, question_ids=tiny.prompt(90 + 3 * n)) for n in range(8)]
    peaks = []
    for tokens_a_step in (1, 100, 4096):
        monkeypatch.setattr("kvc.engine.decode.KNOWN_TOKENS_PER_STEP", tokens_a_step)
        peaks.append([output.peak_kv_bytes for outputs in tiny.answers(llm, requests) for output in outputs])
    assert peaks[0] == peaks[1] == peaks[2]


def test_questions_that_share_a_prefill_are_each_compressed_as_if_alone(tiny_model):
    llm, method = kvc.LLM(tiny_model()), kvc.KVCompress(cache_size=32, compress_every=4, key_bits=8, value_bits=8)
    length = method.entries(1, llm.shape.head_dim) - 5  # the first question just fits the budget

    def found(key):
        asked = [
            kvc.Request(tiny.prompt(length), [method], 4, question_ids=tiny.prompt(n), shares_prefill=key)
            for n in (2, 60)
        ]
        return [(o.token_ids, o.peak_kv_bytes) for [o] in tiny.answers(llm, asked)]

    assert found("shared") == found(None)


def test_no_table_outlives_its_batch(tiny_model):
    """A view of one member's table would keep the whole batch's alive."""
    llm, cells = (
        kvc.LLM(tiny_model(), max_sequences=12),
        [kvc.KVCompress(cache_size=n, compress_every=16) for n in (16, 32)],
    )
    requests = [kvc.Request(tiny.prompt(40, n), [None, *cells], 20 + 9 * n, samples=2) for n in range(8)]
    run, batches = tiny.answering(llm, requests), weakref.WeakSet()
    while not run.done:
        run.advance()
        batches |= {batch.table.untyped_storage() for batch in llm._scheduler._batches}
        assert len(batches) <= 1
    assert not batches


def test_time_in_a_layer_hook_counts_as_compression(tiny_model, monkeypatch):
    clock = [0.0]

    @dataclass(frozen=True, kw_only=True)
    class Slow(kvc.Method):
        def score_layer(self, layer):
            clock[0] += 1
            return layer.keys.norm(dim=-1).T

    monkeypatch.setattr("kvc.kernels.stopwatch.time", SimpleNamespace(perf_counter=lambda: clock[0]))
    llm = kvc.LLM(tiny_model(), device="cpu")
    llm.generate([tiny.prompt(50)], Slow(cache_size=16), 2)
    assert llm.counters.compression_seconds == 3


def test_a_gpus_time_comes_from_events_and_is_waited_for_only_at_the_end(monkeypatch):
    card = SimpleNamespace(now=0, passed=0)

    class Event:
        def __init__(self, enable_timing):
            assert enable_timing

        def record(self):
            self.at = card.now

        def query(self):
            return self.at <= card.passed

        def synchronize(self):
            card.passed = self.at

        def elapsed_time(self, end):
            return end.at - self.at

    monkeypatch.setattr(torch.cuda, "Event", Event)
    watch = Stopwatch(torch.device("cuda"))
    for milliseconds in (500, 2000):
        with watch.running():
            card.now += milliseconds
        card.now += 9000
    card.passed = 600
    assert [watch.collect(wait) for wait in (False, False, True)] == [0.5, 0, 2]


def test_a_round_takes_the_longest_uncompressed_up_to_its_limit(tiny_model):
    llm = kvc.LLM(tiny_model(max_position_embeddings=112), preempt=True, max_round_entries=1)
    method = kvc.KVCompress(cache_size=32, compress_every=1)
    requests = [kvc.Request(tiny.prompt(64, seed), [method], 20) for seed in range(5)]
    run = tiny.answering(llm, requests)
    waits = []
    while llm.counters.steps < 3:
        run.advance()
        waits.append([op.position - op.now.last_round for op in llm._scheduler.running])
    # The limit rises to one sequence of 112 tokens, which holds two of 48.
    assert waits[-3:] == [[0, 0, 1, 1, 1], [1, 1, 0, 0, 2], [0, 2, 1, 1, 0]]


def test_a_shared_count_of_uncompressed_tokens_triggers_a_server(tiny_model):
    llm, method = kvc.LLM(tiny_model(), preempt=True), kvc.KVCompress(cache_size=32, compress_after_tokens=6)
    requests = [kvc.Request(tiny.prompt(64, seed), [method], 20) for seed in range(3)]
    run, used = tiny.answering(llm, requests), []
    while llm.counters.steps < 4:
        run.advance()
        used.append(llm.shape.tokens(llm.pool.used))
    assert used[-4:] == [144, 96, 144, 96]


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "published"), [(1, 2), (2, 4), (4, 8), (8, 16), (16, 32), (32, 67), (64, 91)])
def test_the_papers_largest_batches(tiny_model, rate, published):
    sizes = {
        "num_hidden_layers": 1,
        "num_attention_heads": 1,
        "num_key_value_heads": 1,
        "max_position_embeddings": 8192,
    }
    llm = kvc.LLM(tiny_model(**sizes), cache_tokens=17600, preempt=True)
    method = kvc.KVCompress(
        compression_rate=rate, protected_window=32, compress_on_prefill=True, compress_on_pressure=True
    )
    llm.generate([tiny.prompt(6000)] * (published * 5 // 4 + 2), method, max_new_tokens=20, ignore_eos=True)
    assert llm.counters.max_batch == pytest.approx(published, rel=0.1)


def test_an_abandoned_stream_gives_its_blocks_back(tiny_model):
    llm = kvc.LLM(tiny_model(), cache_tokens=256)
    expected = llm.generate([tiny.prompt(200)], max_new_tokens=5)[0].token_ids
    abandoned = llm.stream(kvc.Request(tiny.prompt(90), max_new_tokens=count) for count in (2, 30))
    next(abandoned)
    assert llm.pool.used > 0
    assert llm.generate([tiny.prompt(200)], max_new_tokens=5)[0].token_ids == expected
    with pytest.raises(kvc.KVCError, match="ended by a later one"):
        next(abandoned)


def test_logits_that_are_not_finite_fail_only_their_request(tmp_path):
    model = tiny.model()
    model.model.embed_tokens.weight.data[258] = torch.nan
    model.save_pretrained(tmp_path)
    llm = kvc.LLM(tmp_path)
    requests = [
        kvc.Request([1, 258]),
        kvc.Request([1, 2], question_ids=[258], fidelity=True),
        kvc.Request([1, 2], max_new_tokens=3),
    ]
    results = sorted(llm.stream(requests), key=lambda result: requests.index(result.request))
    assert [type(result) for result in results] == [kvc.Failure, kvc.Failure, kvc.Output]
    assert "not finite" in str(results[0].error) and llm.pool.used == 0

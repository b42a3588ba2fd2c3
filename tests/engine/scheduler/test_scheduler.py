"""Forks, waves, preemption, and the blocks' bookkeeping."""

import random

import pytest
import torch

import kvc
import kvc_baselines as baselines
from kvc.scheduler.admission import Admission
from kvc.scheduler.requirements import comfortable_blocks, least_blocks
from kvc.scheduler.scheduler import Scheduler

import tiny

TABLE = [None, *(make(cache_size=size) for size in (32, 48, 64, 96) for make in tiny.METHODS.values())]


def tokens(llm, requests):
    return [[output.token_ids for output in outputs] for outputs in tiny.answers(llm, requests)]


def assert_each_block_has_one_owner(scheduler):
    caches = {id(s.cache): s.cache for s in scheduler.running}
    if scheduler.prefill and scheduler.prefill.source:
        caches[id(scheduler.prefill.source)] = scheduler.prefill.source
    blocks = scheduler.pool.free_blocks().tolist()
    for cache in caches.values():
        table, heads = cache.table.tolist(), zip(cache.starts.tolist(), cache.lengths.tolist(), strict=True)
        owned = [block for start, length in heads for block in table[start : start - (-length // 16)]]
        assert len(owned) == cache.blocks
        blocks += owned
    assert sorted(blocks) == list(range(scheduler.pool.size))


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
        scheduler = Scheduler(llm.runner, llm.prepare([request]), llm.policy, [request])
        scheduler.advance()
        assert llm.pool.used == llm.shape.blocks(held)
        while not scheduler.done:
            scheduler.advance()
        assert llm.pool.used == 0


@pytest.mark.parametrize("limit", [{"cache_tokens": 224}, {"cache_tokens": 288}, {"max_sequences": 1}])
def test_a_fork_that_waits_for_the_full_cell_takes_over_its_blocks(tiny_model, limit):
    requests = [kvc.Request(tiny.prompt(200, seed), [None, kvc.KVCompress(cache_size=64)], 24) for seed in range(3)]
    llm = kvc.LLM(tiny_model(), device="cpu", **limit)
    assert tokens(llm, requests) == tokens(kvc.LLM(tiny_model(), device="cpu"), requests)
    assert sorted(llm.pool.free_blocks().tolist()) == list(range(llm.pool.size))


def test_a_lone_drafting_cell_is_prefilled_once_in_the_pool_made_for_it(tiny_model):
    llm, request = kvc.LLM(tiny_model()), kvc.Request(tiny.prompt(200), [kvc.KVCLookahead(cache_size=64)], 24)
    llm.cache_tokens = llm.shape.tokens(comfortable_blocks(request, llm.shape, False))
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
        scheduler, arrivals, outputs = Scheduler(llm.runner, llm.prepare(requests), llm.policy, []), list(requests), []
        for _ in range(5000):
            if arrivals and (scheduler.done or generator.random() < 0.4):
                request = arrivals.pop()
                scheduler.waiting.append(Admission(request, range(len(request.methods))))
            if scheduler.done:
                break
            outputs += scheduler.advance()
            assert_each_block_has_one_owner(scheduler)
        assert scheduler.done and llm.pool.used == 0, seed
        preemptions += scheduler.counters.preemptions

        expected = {(o.request, o.cell): o for outputs in tiny.answers(roomy, requests) for o in outputs}
        assert sorted((id(o.request), o.cell) for o in outputs) == sorted((id(r), cell) for r, cell in expected)
        for output in outputs:
            twin = expected[output.request, output.cell]
            assert output.kv_bytes == twin.kv_bytes, seed
            if not preempt or output.request.methods[output.cell] is None:
                assert (output.token_ids, output.step_kl) == (twin.token_ids, twin.step_kl), seed
    assert preemptions > 10 if preempt else preemptions == 0


def test_a_preempted_sequence_keeps_its_tokens(tiny_model):
    llm = kvc.LLM(tiny_model(), preempt=True, cache_tokens=160)
    requests = [kvc.Request(tiny.prompt(64, seed), [kvc.KVCompress(cache_size=48)], 60) for seed in range(3)]
    scheduler, before, outputs = Scheduler(llm.runner, llm.prepare(requests), llm.policy, requests), {}, []
    while not scheduler.done:
        outputs += scheduler.advance()
        before |= {waiting.request: list(waiting.generated) for waiting in scheduler.waiting if waiting.generated}
    assert before and [len(output.token_ids) for output in outputs] == [60] * 3
    for output in outputs:
        kept = before.get(output.request, [])
        assert output.token_ids[: len(kept)] == kept


def test_a_round_takes_the_longest_uncompressed_up_to_its_limit(tiny_model):
    llm = kvc.LLM(tiny_model(max_position_embeddings=112), preempt=True, max_round_entries=1)
    method = kvc.KVCompress(cache_size=32, compress_every=1)
    requests = [kvc.Request(tiny.prompt(64, seed), [method], 20) for seed in range(5)]
    scheduler = Scheduler(llm.runner, llm.prepare(requests), llm.policy, requests)
    waits = []
    while scheduler.counters.steps < 3:
        scheduler.advance()
        waits.append([sequence.uncompressed for sequence in scheduler.running])
    # The limit rises to one sequence of 112 tokens, which holds two of 48.
    assert waits[-3:] == [[0, 0, 1, 1, 1], [1, 1, 0, 0, 2], [0, 2, 1, 1, 0]]


def test_a_shared_count_of_uncompressed_tokens_triggers_a_server(tiny_model):
    llm, method = kvc.LLM(tiny_model(), preempt=True), kvc.KVCompress(cache_size=32, compress_after_tokens=6)
    requests = [kvc.Request(tiny.prompt(64, seed), [method], 20) for seed in range(3)]
    scheduler, used = Scheduler(llm.runner, llm.prepare(requests), llm.policy, requests), []
    while scheduler.counters.steps < 4:
        scheduler.advance()
        used.append(llm.shape.tokens(llm.pool.used))
    assert used[-4:] == [144, 96, 144, 96]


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
    next(llm.stream([kvc.Request(tiny.prompt(90), max_new_tokens=count) for count in (2, 30)]))
    assert llm.pool.used > 0
    assert llm.generate([tiny.prompt(200)], max_new_tokens=5)[0].token_ids == expected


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

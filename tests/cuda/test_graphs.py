"""CUDA graphs. On a GPU they are the real ones; elsewhere a recording stands in for the capture."""

import pytest
import torch

import kvc
import kvc_baselines as baselines
from kvc.model import graphs

import recording
import tiny


@pytest.fixture
def recordings(monkeypatch, device):
    made = []
    if device.type != "cuda":
        monkeypatch.setattr(graphs, "capturer", lambda *_: lambda work: recording.capture(work, monkeypatch, made))
    return made


def engine(folder, said, **settings):
    settings = {"backend": "triton", "cache_tokens": 1024, "max_sequences": 8} | settings
    return kvc.LLM(folder, "float32", say=lambda topic, text: said.append(text), **settings)


def trace(llm, arrivals):
    """The logits and the pool after each turn of the scheduler. `arrivals` are requests by step."""
    run = tiny.answering(llm, [], list(arrivals.values()))
    pool, turns, head, waiting = llm.pool, [], llm.runner.logits, dict(arrivals)
    pool.keys.fill_(torch.nan), pool.values.fill_(torch.nan), pool.scores.zero_(), pool.positions.zero_()
    llm.runner.logits = lambda hidden: turns.append(head(hidden)) or turns[-1]
    batches, used = [], []
    while waiting or not run.done:
        if request := waiting.pop(llm.counters.steps, None):
            run.add([request])
        run.advance()
        turns += [part.clone() for part in (pool.keys, pool.values, pool.scores, pool.positions, pool.free_blocks())]
        batches.append(len(llm._scheduler.running)), used.append(pool.used)
    return turns, batches, used, llm.counters


def test_replays_give_eagers_logits_and_pool(triton_model, recordings):
    arrivals = {
        0: kvc.Request(tiny.prompt(268), [None, kvc.KVCompress(cache_size=32, compress_every=3)], 9),
        2: kvc.Request(tiny.prompt(47, 1), [baselines.SnapKV(cache_size=31, window=8)], 4),
        3: kvc.Request(tiny.prompt(70, 2), [kvc.KVCLookahead(cache_size=48, draft_tokens=2)], 3),
    }
    said = []
    replaying, eager = engine(triton_model, said), engine(triton_model, said, eager=True)
    (found, batches, used, counters), (expected, *_) = trace(replaying, arrivals), trace(eager, arrivals)
    assert (
        said == []
        and replaying._scheduler.stepper.replays == counters.steps == 8
        and eager._scheduler.stepper.replays == 0
    )
    assert {2, 3, 4} <= set(batches), "sequences arrive and depart, and a batch of 3 is padded"
    assert used[1] > used[0] and used[-2] < used[-3], "there are new blocks, and evictions"
    torch.testing.assert_close(found, expected, atol=2e-5, rtol=1e-5, equal_nan=True)
    assert all(made.launches == 1 + 6 * replaying.shape.layers for made in recordings)


@pytest.mark.parametrize("case", ["windows", "narrow entries", "tiered entries", "latest queries"])
def test_the_new_kinds_of_cache_keep_their_graph(case, triton_model, tiny_model, recordings):
    sliding = {"use_sliding_window": True, "sliding_window": 20, "max_window_layers": 1}
    sizes = {"head_dim": 64, "num_hidden_layers": 2, "num_attention_heads": 4}
    folder, method = {
        "windows": (tiny_model("qwen2", **sizes, **sliding), kvc.KVCompress(cache_size=16)),
        "narrow entries": (triton_model, kvc.KVCompress(cache_size=16, key_bits=8, value_bits=4, compress_every=2)),
        "tiered entries": (triton_model, kvc.KVCompress(cache_size=16, codec=kvc.Tiered())),
        "latest queries": (triton_model, baselines.RKV(cache_size=16, compress_every=2)),
    }[case]
    said, arrivals = [], {0: kvc.Request(tiny.prompt(96), [method, None], 6)}
    replaying, eager = engine(folder, said, max_sequences=2), engine(folder, said, eager=True)
    (found, *_, counters), (expected, *_) = trace(replaying, arrivals), trace(eager, arrivals)
    assert said == [] and replaying._scheduler.stepper.replays == counters.steps == 5
    logits = [[turn for turn in turns if turn.shape[-1] == tiny.VOCAB] for turns in (found, expected)]
    torch.testing.assert_close(*logits, atol=1e-4, rtol=1e-4)
    assert len(logits[0]) == 6


def answers(llm, **request):
    return [o.token_ids for o in tiny.answers(llm, [kvc.Request(tiny.prompt(40), [None], 3, **request)])[0]]


def test_a_step_that_feeds_several_tokens_runs_eagerly_and_says_so(triton_model, recordings):
    said = []
    llm, question = engine(triton_model, said), {"question_ids": [1, 2, 3]}
    assert answers(llm, **question) == answers(engine(triton_model, [], eager=True), **question)
    assert llm._scheduler.stepper.replays == 2 and len(said) == 1 and "several tokens" in said[0]


def test_a_layer_past_the_graphs_room_runs_eagerly(triton_model, recordings):
    said = []
    llm = engine(triton_model, said)
    llm.prepare([kvc.Request([1])])
    for static, *_ in llm._scheduler.stepper._graphs.values():
        object.__setattr__(static.parts[0][1], "entries", 20)
    assert answers(llm) == answers(engine(triton_model, [], eager=True))
    assert llm._scheduler.stepper.replays == 0 and "share of the pool" in said[0]


@pytest.mark.parametrize("fault", ["a wait", "a stale number", "nothing replayed"])
def test_a_failed_capture_and_a_wrong_replay_fall_back(triton_model, recordings, monkeypatch, fault):
    expected, said = answers(engine(triton_model, [], eager=True)), []
    llm = engine(triton_model, said)
    norm, list_work = llm.kernels.rms_norm, llm.kernels.list_work
    if fault == "a wait":
        monkeypatch.setattr(llm.kernels, "rms_norm", lambda x, *rest: x.sum().item() * 0 or norm(x, *rest))
    elif fault == "a stale number":

        def lists_by_a_number(heads):
            work = list_work(heads)
            work.total.clamp_(max=int(heads.longest < 100) * 1000)
            return work

        monkeypatch.setattr(llm.kernels, "list_work", lists_by_a_number)
    else:
        monkeypatch.setattr(graphs, "capturer", lambda *_: lambda work: lambda: None)
    assert answers(llm) == expected and llm._scheduler.stepper.replays == 0 and llm.pool.used == 0
    assert len(said) == 1 and "goes on without CUDA graphs" in said[0]
    assert ("could not be captured" if fault == "a wait" else "differs from an eager one") in said[0]

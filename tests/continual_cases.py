"""Continual compression against the oracle, for each trigger. Every back end runs these."""

import torch

import kvc

import oracle
import tiny

TRIGGERS = ["every step", "every 5 steps", "uncompressed tokens", "prefill", "pressure"]


def check_trigger(folder, backend, trigger, dtype="float32", tolerance=2e-4):
    length, cache_size, count = 64, 32, 20
    prompt, settings = tiny.prompt(length), {"backend": backend, "dtype": dtype}
    if trigger == "prefill":
        logits, steps = _with_arrivals(kvc.LLM(folder, preempt=True, **settings), prompt, cache_size, count), {3, 11}
    else:
        if trigger == "pressure":
            count, settings = 40, settings | {"preempt": True, "cache_tokens": 112}
        when, steps = {
            "every step": ({"compress_every": 1}, range(count)),
            "every 5 steps": ({"compress_every": 5}, range(0, count, 5)),
            "uncompressed tokens": ({"compress_after_tokens": 7}, range(0, count, 7)),
            # 112 tokens, less the 48 taken below, leave each head two spare blocks.
            "pressure": ({"compress_on_pressure": True}, {32}),
        }[trigger]
        llm = kvc.LLM(folder, **settings)
        request = kvc.Request(prompt, [kvc.KVCompress(cache_size=cache_size, **when)], count)
        if trigger == "pressure":
            llm.prepare([request]).allocate(llm.shape.blocks(48))
        logits = tiny.answer_with_logits(llm, request)[1]
        assert llm.counters.preemptions == 0
    expected = oracle.continual(oracle.Dense(folder, prompt), cache_size, count, steps)
    torch.testing.assert_close(logits, expected, atol=tolerance, rtol=0)
    never = oracle.continual(oracle.Dense(folder, prompt), cache_size, count, ())
    assert not torch.allclose(never, expected, atol=10 * tolerance), "the case must depend on its trigger"


def _with_arrivals(llm, prompt, cache_size, count):
    """Two one-token requests arrive, after steps 3 and 11."""

    request = kvc.Request(prompt, [kvc.KVCompress(cache_size=cache_size, compress_on_prefill=True)], count)
    run, seen, head = tiny.answering(llm, [request]), [], llm.runner.logits
    llm.runner.logits = lambda hidden: seen.append(head(hidden)) or seen[-1]
    while not run.done:
        run.advance()
        if llm.counters.steps in (3, 11):
            run.add([kvc.Request([1, 2], max_new_tokens=1)])
            run.advance()
            seen.pop()
    return torch.cat(seen).float().cpu()

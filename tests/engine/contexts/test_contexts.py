"""Contexts: compress once, and go on."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import pytest
import torch
import transformers
from torch.utils._python_dispatch import TorchDispatchMode

import kvc
import kvc_baselines as baselines

import tiny
from cached_oracle import Cached

EVICTING = kvc.KVCompress(cache_size=48)
CONTINUAL = [
    kvc.KVCompress(cache_size=32, compress_every=5),
    baselines.RKV(cache_size=24, compress_every=8),
    baselines.StreamingLLM(cache_size=20, compress_every=7),
    baselines.TOVA(cache_size=16, compress_every=3, key_bits=8, value_bits=4),
]


def reference_log_probs(folder, before, after):
    model = transformers.AutoModelForCausalLM.from_pretrained(folder, dtype="float32", attn_implementation="eager")
    with torch.no_grad():
        logits = model(torch.tensor([before + after])).logits[0, len(before) - 1 : -1]
    return logits.log_softmax(-1).gather(1, torch.tensor(after)[:, None])[:, 0]


@pytest.mark.parametrize(("family", "fused"), [("llama", True), ("llama", False), ("gpt2", True), ("gemma2", False)])
def test_log_probs_are_transformers(tiny_model, family, fused):
    prompt, question, answer = tiny.prompt(70), tiny.prompt(21, 1), tiny.prompt(300, 2)
    with tiny.engine(tiny_model(family), fused=fused) as llm:
        asked = llm.prefill(prompt).extend(question)
        expected = reference_log_probs(tiny_model(family), prompt + question, answer)
        torch.testing.assert_close(asked.log_probs(answer), expected, atol=2e-4, rtol=0)
        torch.testing.assert_close(asked.log_probs(answer[:1]), expected[:1], atol=2e-4, rtol=0)
        assert asked.log_probs([]).shape == (0,) and asked.length == 91


def test_log_probs_never_hold_all_tokens_logits(tiny_model):
    class Largest(TorchDispatchMode):
        rows = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            if isinstance(result, torch.Tensor) and result.shape[-1:] == (tiny.VOCAB,) and result.ndim == 2:
                self.rows = max(self.rows, len(result))
            return result

    whole = tiny.engine(tiny_model()).prefill([1, 2])
    with Largest() as largest:
        whole.log_probs(tiny.prompt(1000))
    assert 0 < largest.rows <= 256


@pytest.mark.parametrize(
    "method", [None, EVICTING, kvc.KVCLookahead(cache_size=48), kvc.KVCCompact(cache_size=32), *CONTINUAL]
)
@pytest.mark.parametrize("family", ["llama", "gemma3_text"])
def test_a_context_answers_as_a_request_does(tiny_model, family, method):
    llm, prompt, question = tiny.engine(tiny_model(family)), tiny.prompt(130), tiny.prompt(19, 1)
    warm = kvc.Sampling(1.0, seed=2)
    request = kvc.Request(prompt, [method], 20, llm.checkpoint.end_token_ids, question_ids=question, sampling=warm)
    [[expected]] = tiny.answers(llm, [request])
    with llm.prefill(prompt, methods=[method]) as whole:
        small = whole.compress(method)
    assert llm.used_bytes == small.kv_bytes == expected.kv_bytes
    for _ in range(2):
        found = small.extend(question).generate(20, sampling=warm)
        assert dataclasses.replace(found, request=request, context=None) == expected
    assert found.context.token_ids == prompt + question + found.token_ids
    assert found.context.length == 149 + len(found.token_ids)
    del small, found
    assert llm.used_bytes == 0


@pytest.mark.parametrize("method", [EVICTING, *CONTINUAL])
def test_triggers_fire_as_if_tokens_came_one_by_one(tiny_model, method):
    small = tiny.engine(tiny_model()).prefill(tiny.prompt(90), [method]).compress(method)
    at_once = small.generate(45, ignore_eos=True)
    tokens, context, singly = at_once.token_ids, small, []
    for token in tokens:
        singly.append(context.log_probs([token]))
        context = context.extend([token])
    torch.testing.assert_close(small.log_probs(tokens), torch.cat(singly), atol=1e-5, rtol=0)
    first = small.generate(17, ignore_eos=True)
    assert first.token_ids + first.context.generate(28, ignore_eos=True).token_ids == tokens
    others = [small.extend(tokens), at_once.context.extend([])]
    assert {other.kv_bytes for other in others} == {context.kv_bytes}
    for other in others:
        torch.testing.assert_close(other.log_probs([1, 2, 3]), context.log_probs([1, 2, 3]), atol=1e-5, rtol=0)


def test_ten_questions_add_only_their_own_blocks(tiny_model):
    llm = tiny.engine(tiny_model())
    whole, one_block_a_head = llm.prefill(tiny.prompt(500)), llm.shape.blocks(1) * llm.shape.block_bytes(4)
    asked = [whole.extend(tiny.prompt(9, n)) for n in range(10)]
    assert llm.used_bytes == (32 + 10) * one_block_a_head and asked[0].kv_bytes == 32 * one_block_a_head
    whole.close()
    assert llm.used_bytes == (31 + 10) * one_block_a_head
    del asked[1:]
    assert llm.used_bytes == asked[0].kv_bytes


@pytest.mark.slow
def test_a_long_conversation_holds_only_its_last_context(tiny_model):
    llm = tiny.engine(tiny_model("mistral", sliding_window=20, max_position_embeddings=4096), cache_tokens=128)
    context = llm.prefill([1])
    for turn in range(1100):  # more recipes than Python's stack has room for
        context = context.extend([turn % 250])
        assert llm.used_bytes == context.kv_bytes
    before = context.log_probs([4, 5])
    tiny.drop(llm, context)
    assert llm.used_bytes == 0 and torch.equal(context.log_probs([4, 5]), before)


@pytest.mark.parametrize("every", [0, 64])
def test_a_second_compression_rescores_what_is_held(tiny_model, every):
    first, second = (baselines.StreamingLLM(cache_size=size, compress_every=every) for size in (40, 20))
    prompt, question, answer = tiny.prompt(90), tiny.prompt(30, 1), tiny.prompt(5, 2)
    llm, dense = tiny.engine(tiny_model()), Cached(tiny_model(), prompt)
    asked = llm.prefill(prompt, [first]).compress(first).extend(question)
    again = asked.compress(second)
    positions = torch.arange(120).expand(3, 2, -1)
    dense.keep(((positions < 4) | (positions >= 54))[..., :90])
    logits = [dense.feed(token) for token in question][-1:]
    dense.keep((positions < 4) | (positions >= 104))
    logits += [dense.feed(token) for token in answer[:-1]]
    expected = torch.stack(logits).log_softmax(-1)[range(5), answer]
    torch.testing.assert_close(again.log_probs(answer), expected, atol=2e-4, rtol=0)
    assert (asked.kv_bytes, again.kv_bytes) == tuple(llm.shape.blocks(n) * llm.shape.block_bytes(4) for n in (70, 20))


@pytest.mark.parametrize("method", [*CONTINUAL, baselines.TOVA(cache_size=32)])
def test_a_second_compression_meets_its_budget(tiny_model, method):
    llm, larger = tiny.engine(tiny_model()), dataclasses.replace(method, cache_size=64)
    small = llm.prefill(tiny.prompt(300), [method]).compress(larger)
    for context in (small, small.generate(3, ignore_eos=True).context):
        again = context.compress(method)
        assert again.kv_bytes <= llm.shape.blocks(method.cache_size) * llm.shape.block_bytes(4) < small.kv_bytes
        assert again.length == context.length and len(again.generate(12, ignore_eos=True).token_ids) == 12


def test_an_extended_context_is_scored_over_all_of_its_tokens(tiny_model):
    llm, tokens = tiny.engine(tiny_model()), tiny.prompt(120)
    late, direct = llm.prefill(tokens[:70], [EVICTING]).extend(tokens[70:]), llm.prefill(tokens, [EVICTING])
    assert torch.equal(*(context.compress(EVICTING).log_probs([1, 2, 3]) for context in (late, direct)))


@dataclass(frozen=True, kw_only=True)
class SameRule(kvc.KVCompress):
    def allocate(self, ranking, cache_size):
        return super().allocate(ranking, cache_size)


@dataclass(frozen=True, kw_only=True)
class EqualHeads(kvc.KVCompress):
    allocate = kvc.Method.allocate


@pytest.mark.parametrize("size", [32, 56])
def test_block_eviction_is_score_allocate_and_compact(tiny_model, size):
    llm, found = tiny.engine(tiny_model()), []
    for kind in (kvc.KVCompress, SameRule):
        method = kind(cache_size=size, compress_every=6)
        after = llm.prefill(tiny.prompt(150), [method]).compress(method).extend(tiny.prompt(60, 1))
        found.append((after.log_probs(tiny.prompt(20, 2)), after._snapshot.resident.caches[0].host_lengths().tolist()))
    torch.testing.assert_close(found[0][0], found[1][0], atol=1e-4, rtol=0)
    assert found[0][1] == found[1][1]


def test_a_trigger_follows_the_methods_own_allocate(tiny_model):
    method = EqualHeads(cache_size=56, compress_every=10)
    after = tiny.engine(tiny_model()).prefill(tiny.prompt(150), [method]).compress(method).extend(tiny.prompt(20, 1))
    assert np.all(after._snapshot.resident.caches[0].host_lengths() == 56)


def test_a_narrow_continual_cache_can_arrive_in_a_pool_that_is_in_use(tiny_model):
    method = kvc.KVCompress(cache_size=16, compress_every=4, key_bits=4, value_bits=4)
    llm, fresh = tiny.engine(tiny_model(), cache_tokens=512), tiny.engine(tiny_model())
    whole = llm.prefill(tiny.prompt(150), [method])
    assert whole.compress(method).generate(20).token_ids == fresh.generate([tiny.prompt(150)], method, 20)[0].token_ids


@pytest.mark.parametrize("fused", [True, False])
def test_answers_go_on_beside_a_long_prefill(tiny_model, fused, monkeypatch):
    monkeypatch.setattr("kvc.engine.prefill.TOKENS_PER_TURN", 100)
    llm, method = tiny.engine(tiny_model(num_hidden_layers=6), fused=fused), baselines.ExpectedAttention(cache_size=40)
    expected = [llm.generate([tiny.prompt(n)], m, 12, True)[0].token_ids for n, m in ((20, None), (600, method))]
    short = llm.prefill(tiny.prompt(20)).start_generate(12, ignore_eos=True)
    long, abandoned, progress = llm.start_prefill(tiny.prompt(600), [method]), llm.start_prefill(tiny.prompt(700)), []
    while not long.done:
        llm.step()
        progress.append(len(short.token_ids))
    assert progress == [2, 3, 4, 5, 6, 7]
    llm.step(), llm.step(), abandoned.close()
    assert [short.wait().token_ids, long.compress(method).generate(12, True).token_ids] == expected
    del short, long
    assert llm.used_bytes == 0 and not llm.step()


def test_started_operations_share_steps_and_can_be_aborted(tiny_model):
    llm = tiny.engine(tiny_model())
    with llm.start_prefill(tiny.prompt(100), [EVICTING]) as whole, whole.start_compress(EVICTING) as small:
        answers = [small.start_extend([n]).start_generate(10, ignore_eos=True) for n in range(5)]
    for _ in range(4):
        llm.step()
    answers.pop().abort()
    aborted = answers.pop()
    aborted.abort()
    with pytest.raises(kvc.KVCError, match="aborted"):
        aborted.wait()
    assert [len(answer.wait().token_ids) for answer in answers] == [10] * 3 and llm.counters.steps == 10
    del answers
    assert llm.used_bytes == 0


def test_contexts_and_streams_share_an_engine(tiny_model):
    llm = tiny.engine(tiny_model())
    whole, requests = llm.prefill(tiny.prompt(50)), [kvc.Request(tiny.prompt(30), max_new_tokens=n) for n in (2, 9, 40)]
    before, stream = whole.generate(15, ignore_eos=True).token_ids, llm.stream(requests)
    lengths = [len(next(stream).token_ids)]
    assert whole.generate(15, ignore_eos=True).token_ids == before
    assert lengths + [len(output.token_ids) for output in stream] == [2, 9, 40] and llm.used_bytes == whole.kv_bytes


def test_a_hosts_pool_grows_for_what_it_must_hold(tiny_model, monkeypatch):
    monkeypatch.setattr("kvc.memory._MODEST_CPU_POOL", 100_000)
    llm, narrow = tiny.engine(tiny_model()), CONTINUAL[-1]
    small = llm.prefill(tiny.prompt(60), [narrow]).compress(narrow)
    before, size = small.log_probs([1, 2, 3]), llm.pool.size
    others = [llm.prefill(tiny.prompt(200, n)) for n in range(3)]
    assert llm.pool.size > 4 * size and torch.equal(small.log_probs([1, 2, 3]), before)
    assert llm.counters.prefills == 1 + len(others)


def test_long_rope_is_chosen_at_the_prefill(tmp_path):
    factors = {"short_factor": [1.0] * 8, "long_factor": [3.0] * 8, "original_max_position_embeddings": 64}
    folder = tiny.save(
        tmp_path,
        "phi3",
        hidden_size=128,
        original_max_position_embeddings=64,
        rope_parameters={"rope_type": "longrope"} | factors,
    )
    llm, prompt, more = tiny.engine(folder), tiny.prompt(50), tiny.prompt(30, 1)
    with pytest.raises(kvc.KVCError, match="long_rope=True"):
        llm.prefill(prompt).extend(more)
    found = llm.prefill(prompt, long_rope=True).log_probs(more)
    torch.testing.assert_close(found, reference_log_probs(folder, prompt, more), atol=2e-4, rtol=0)


def test_prompts_in_other_forms(tiny_model):
    llm, messages = tiny.engine(tiny_model()), [{"role": "user", "content": "a river"}]
    ids = llm.tokenizer("user: a river<turn>model:").input_ids
    expected = llm.generate([ids], None, 4)[0].token_ids
    for form in (messages, [messages], torch.tensor(ids), torch.tensor([ids]), [torch.tensor([ids])], np.array([ids])):
        assert [output.token_ids for output in llm.generate(form, None, 4)] == [expected]
    assert llm.prefill(messages).token_ids == llm.prefill("user: a river").extend("<turn>model:").token_ids == ids
    assert next(llm.stream([kvc.Request(torch.tensor([ids]), max_new_tokens=4)])).token_ids == expected
    with pytest.raises(kvc.KVCError, match=r"not a loaded LlamaForCausalLM.*save_pretrained"):
        kvc.LLM(tiny.model())


def test_a_replay_takes_the_chat_frame_that_was_applied(tiny_model):
    llm, method, text = tiny.engine(tiny_model()), baselines.KVzip(evicted_share=0.5), "a river, a stone, a night " * 4
    plain, chat = kvc.ChatFrame(llm.tokenizer), kvc.ChatFrame.of(llm.tokenizer)
    for prompt, applied, other in ((text, plain, chat), (f"user: {text}<turn>model:", chat, plain)):
        ids = llm.tokenizer(prompt).input_ids
        requests = [kvc.Request(ids, [method], 8, chat=frame, shows_kept=True) for frame in (None, applied, other)]
        [default], [right], [wrong] = tiny.answers(llm, requests)
        assert torch.equal(default.kept, right.kept) and not torch.equal(default.kept, wrong.kept)
        assert llm.generate(prompt, method, 8, ignore_eos=True)[0].token_ids == right.token_ids


def test_scores_name_the_likeliest_tokens_as_transformers_does(tiny_model):
    llm, prompt, given = tiny.engine(tiny_model()), tiny.prompt(40), tiny.prompt(6, 1)
    whole, model = llm.prefill(prompt), transformers.AutoModelForCausalLM.from_pretrained(tiny_model(), dtype="float32")
    drawn = [whole.start_generate(6, True, sampling=kvc.Sampling(2.0), top=top) for top in (None, 0, 2)]
    scored = [whole.start_log_probs(given, top=top) for top in (0, 3, 2 * tiny.VOCAB)]
    tokens = drawn[0].wait().token_ids
    assert not drawn[0].scores
    for pending, after, top in zip(
        drawn[1:] + scored, [tokens] * 2 + [given] * 3, (0, 2, 0, 3, tiny.VOCAB), strict=True
    ):
        pending.wait()
        expected = model(torch.tensor([prompt + after])).logits[0, 39:-1].log_softmax(-1).detach()
        assert [score.token_id for score in pending.scores] == after
        for score, row in zip(pending.scores, expected, strict=True):
            assert score.log_prob == pytest.approx(row[score.token_id].item(), abs=2e-4)
            assert [value for _, value in score.top] == pytest.approx(row.topk(top).values.tolist(), abs=2e-4)
            assert all(value == pytest.approx(row[token].item(), abs=2e-4) for token, value in score.top)


def test_a_busy_server_drops_its_least_used_context_for_a_new_prompt(tiny_model):
    llm = tiny.engine(tiny_model(), cache_tokens=400, preempt=True)
    llm.make_pool()
    assert llm.pool_bytes == llm.shape.blocks(400) * llm.shape.block_bytes(4)
    first, second = (llm.prefill(tiny.prompt(128, n)) for n in range(2))
    expected = [context.log_probs([1, 2, 3]) for context in (second, first)]
    running = llm.prefill(tiny.prompt(10)).start_generate(50, ignore_eos=True)
    llm.step()
    with llm.start_prefill(tiny.prompt(390)):  # both together would not be enough
        llm.step()
        assert first.in_pool and second.in_pool
    llm.prefill(tiny.prompt(160))
    assert first.in_pool and not second.in_pool and not running.done
    assert torch.equal(second.log_probs([1, 2, 3]), expected[0]) and second.in_pool

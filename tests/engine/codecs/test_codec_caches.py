"""Caches under a codec against a dense statement, crossed with the rest of the engine."""

import dataclasses
from dataclasses import dataclass

import pytest
import torch

import kvc
import kvc_baselines as baselines
from examples.int4 import Int4
from kvc.kernels.narrow import NarrowForm
from kvc.kernels.storage import blocks_of

import tiny
from codec_cases import RESIDUAL, Blur

PROMPT, MORE = tiny.prompt(150), tiny.prompt(24, 1)
ENTRY = 3 * 2 * 2 * 16 * 2  # the bytes of one token in the small model, at 16 bits


@pytest.fixture(scope="module")
def llm(tiny_model):
    return kvc.LLM(tiny_model(), "float32", "cpu")


def answer(llm, method, new_tokens=1, prompt=PROMPT, **options):
    [[output]] = tiny.answers(llm, [kvc.Request(prompt, [method], new_tokens, shows_kept=True, **options)])
    return output


def compressed(llm, method):
    return llm.prefill(PROMPT, [method]).compress(method)


def assert_close(found, expected):
    torch.testing.assert_close(found, expected, atol=2e-4, rtol=0)


@pytest.mark.parametrize(
    "method",
    [
        Blur(),
        Blur(keys_at_once=16, wide_values=160, wide_layer=0),
        baselines.AdaSnapKV(cache_size=40, window=8, layout="grouped", codec=RESIDUAL),
        kvc.KVCLookahead(cache_size=48, codec=RESIDUAL),
    ],
    ids=["at once", "a long residual", "uneven heads", "drafts"],
)
def test_scores_bytes_and_peak_equal_the_dense_statement(llm, tiny_model, method):
    output = answer(llm, method, 8, question_ids=MORE)
    dense = getattr(method, "codec", method).dense(tiny_model(), PROMPT, output.kept)
    expected = dense.log_probs([*MORE, *output.token_ids[:-1]])
    assert output.counted and (output.kv_bytes, output.peak_kv_bytes) == (dense.sizes[0], max(dense.sizes))
    assert output.at_16_bits == (output.kv_bytes, output.peak_kv_bytes)
    assert output.read_bytes == pytest.approx(sum(dense.sizes[-7:]) / 7)
    assert output.token_ids[-1] == dense.logits.argmax()
    if isinstance(method, kvc.Codec):
        context = llm.prefill(PROMPT).compress(method)  # the prefill need not be told
        assert_close(context.log_probs([*MORE, *output.token_ids[:-1]]), expected)
        assert context.extend(MORE).kv_bytes == dense.sizes[len(MORE)]
    else:
        assert not output.kept.all() and output.kv_bytes <= method.cache_size * ENTRY


def test_sliding_layers_stay_wide_and_layers_keep_their_numbers(tiny_model):
    folder = tiny_model("gemma3_text")
    context, dense = compressed(kvc.LLM(folder, "float32", "cpu"), RESIDUAL), RESIDUAL.dense(folder, PROMPT)
    assert_close(context.log_probs(MORE), dense.log_probs(MORE))
    assert context.kv_bytes == dense.sizes[0] + 2 * 2 * 32 * 64  # two layers' heads hold two blocks each


def test_a_window_that_slides_beside_it_takes_no_shared_block(tiny_model):
    llm = kvc.LLM(tiny_model("mistral", sliding_window=64), "float32", "cpu")
    context = llm.prefill(PROMPT[:40]).compress(Blur(wide_layer=0))
    long, later = llm.prefill(PROMPT[:75]).start_generate(12, True), context.start_generate(12, True)
    assert long.wait().token_ids and later.wait().token_ids
    tiny.assert_each_block_has_one_owner(llm)
    with pytest.raises(kvc.KVCError, match="sliding window of 64"):
        llm.generate([PROMPT], Blur())


def test_evicting_while_decoding_encodes_no_survivor_twice(llm, tiny_model):
    method = baselines.StreamingLLM(cache_size=40, compress_every=5, codec=RESIDUAL)
    kept = answer(llm, method).kept
    dense, count = RESIDUAL.dense(tiny_model(), PROMPT, kept), int(kept[0, 0].sum())

    def cut():
        if (dense.length - len(PROMPT)) % 5 == 0:
            for held in dense.kept.values():
                held[:, 4 : dense.length - count + 4] = False

    tokens = tiny.prompt(45, 2)
    assert_close(compressed(llm, method).log_probs(tokens), dense.log_probs(tokens, cut))


@pytest.mark.parametrize("make", [kvc.KVCompress, baselines.TOVA])
def test_evicted_entries_take_their_bytes_with_them(llm, make):
    method = make(cache_size=32, compress_every=4, codec=baselines.FP8())
    output, context = answer(llm, method, 14), compressed(llm, method)
    assert (output.kv_bytes, output.peak_kv_bytes) == (32 * ENTRY, 34 * ENTRY)
    assert context.extend(MORE[:8]).kv_bytes == 32 * ENTRY
    assert context.compress(dataclasses.replace(method, cache_size=16)).kv_bytes == 16 * ENTRY
    with pytest.raises(kvc.KVCError, match="takes only the same"):
        context.compress(dataclasses.replace(method, codec=Int4()))


@pytest.mark.parametrize("size", [20, 34, 55])
def test_a_budget_buys_the_most_entries_that_fit_even_where_bytes_fall(llm, size):
    def head_bytes(count):
        keys, values = count // 20 * 20, count - 7
        return 16 * (keys + values) + 48 * (bool(keys) + 1) + 32 * (count - keys + 7)

    for length in (59, 150, 79, 39):  # what was found for one length must not mislead at another
        most = max(count for count in range(8, length + 1) if 6 * head_bytes(count) <= size * ENTRY)
        output = answer(llm, baselines.KeyDiff(cache_size=size, codec=RESIDUAL), prompt=PROMPT[:length])
        assert output.kept.sum(-1).unique().tolist() == [most] and output.kv_bytes == 6 * head_bytes(most)


@dataclass(frozen=True, kw_only=True)
class WithCodebook(Int4):
    def encode(self, keys, values, layer):
        return super().encode(keys, values, layer) | {"codebook": keys.new_zeros(128)}


@pytest.mark.parametrize("budget", [{"cache_size": 32}, {"evicted_share": 0.8}])
def test_uneven_heads_pay_for_what_each_call_stores(llm, budget):
    output = answer(llm, baselines.KVzip(codec=WithCodebook(), **budget))
    counts, allowed = output.kept.sum(-1), budget.get("cache_size", 29) * ENTRY
    assert output.kv_bytes == 20 * counts.sum() + 512 * sum(len(layer.unique()) for layer in counts)
    assert allowed - 6 * 20 - 512 < output.kv_bytes <= allowed


def test_a_codec_that_cannot_be_measured_fails_and_does_not_buy_less(llm):
    class Short(Int4):
        def encode(self, keys, values, layer):
            assert keys.shape[1] not in range(40, 150)
            return super().encode(keys, values, layer)

    with pytest.raises(kvc.KVCError, match=r"Short\.encode failed"):
        answer(llm, baselines.KeyDiff(cache_size=32, codec=Short()))


def test_a_budget_too_small_for_the_protected_entries_fails_its_cell(llm):
    class Heavy(Blur):
        def encode(self, keys, values, layer):
            return {"keys": keys, "values": values}

    with pytest.raises(kvc.KVCError, match=r"Under Heavy, the fewest entries .* Raise the budget"):
        answer(llm, baselines.SnapKV(cache_size=32, codec=Heavy()))


def test_a_budget_that_evicts_nothing_is_the_codec_alone_and_repeated_heads_cost_more(llm):
    cells = [
        RESIDUAL,
        kvc.KVCompress(evicted_share=0, codec=RESIDUAL),
        kvc.KVCompress(cache_size=96, codec=RESIDUAL),
        baselines.SnapKV(compression_rate=1, codec=RESIDUAL),
    ]
    [outputs] = tiny.answers(llm, [kvc.Request(PROMPT, cells, 12)])
    assert len({tuple(output.token_ids) for output in outputs}) == 1
    assert [o.peak_kv_bytes / outputs[0].peak_kv_bytes for o in outputs] == [1, 1, 1, 4]
    assert llm.generate([PROMPT], RESIDUAL, 12, ignore_eos=True)[0].token_ids == outputs[0].token_ids


def test_a_rewrite_comes_before_the_codec(llm, tiny_model):
    @dataclass(frozen=True, kw_only=True)
    class Squared(baselines.KeyDiff):
        def rewrite(self, kept, prompt):
            return kept.keys, kept.values.square()

    dense = Blur(wide_values=1000, keys_at_once=1000).dense(tiny_model(), PROMPT)
    for values in dense.values.values():
        values.square_()
    dense.due = lambda layer, half, wide: wide
    dense.encode()
    assert_close(compressed(llm, Squared(evicted_share=0, codec=Blur())).log_probs(MORE[:4]), dense.log_probs(MORE[:4]))


@pytest.mark.parametrize("codec", [Blur(), Blur(keys_at_once=40, wide_values=30)], ids=["at once", "a residual"])
def test_contexts_share_only_what_is_encoded_and_are_rebuilt_equal(llm, codec):
    whole = llm.prefill(PROMPT)
    plain, small = whole.log_probs(MORE[:3]), whole.compress(codec)
    before, used = small.log_probs(MORE), llm.used_bytes
    first, second = small.extend(MORE), small.extend(MORE[::-1])
    shared = 9 if codec == Blur() else 7
    assert llm.used_bytes - used == 2 * (11 - shared) * 16 * 2 * ENTRY
    assert torch.equal(small.log_probs(MORE), before) and torch.equal(whole.log_probs(MORE[:3]), plain)
    later = first.log_probs(MORE[:6])
    small.close()
    second.close()
    tiny.assert_each_block_has_one_owner(llm)
    assert torch.equal(first.log_probs(MORE[:6]), later)
    tiny.drop(llm, first)
    assert_close(first.log_probs(MORE[:6]), later)
    with pytest.raises(kvc.KVCError, match="no entry is encoded twice"):
        first.compress(codec)


def test_samples_fidelity_and_bytes_do_not_depend_on_the_pool(llm, tiny_model):
    cells = [None, RESIDUAL, kvc.KVCompress(cache_size=32, compress_every=3, codec=RESIDUAL)]
    options = {"fidelity": True, "samples": 2, "sampling": kvc.Sampling(1.0)}
    requests = [kvc.Request(tiny.prompt(60, seed), cells, 8, **options) for seed in range(2)]
    tight = kvc.LLM(tiny_model(), "float32", "cpu", cache_tokens=144, preempt=True)
    roomy, pressed = ([o for outputs in tiny.answers(one, requests) for o in outputs] for one in (llm, tight))
    assert tight.counters.preemptions and tight.pool.used == 0
    for a, b in zip(roomy, pressed, strict=True):
        assert (a.token_ids, a.kv_bytes, a.peak_kv_bytes) == (b.token_ids, b.kv_bytes, b.peak_kv_bytes)
        assert a.sample or (a.kl == pytest.approx(b.kl, abs=1e-4) and (a.kl > 0.01) == bool(a.cell))


def test_a_run_of_16_bits_has_the_entries_and_bytes_of_one_in_float32(llm, tiny_model):
    short = kvc.LLM(tiny_model(), "bfloat16", "cpu")
    for method in (RESIDUAL, baselines.KeyDiff(cache_size=32, codec=RESIDUAL)):
        a, b = (answer(one, method, 4) for one in (llm, short))
        assert (a.kv_bytes, a.peak_kv_bytes, a.kept.sum()) == (b.kv_bytes, b.peak_kv_bytes, b.kept.sum())


def test_quest_goes_by_the_decoded_keys_and_reads_counted_bytes(llm):
    def summaries_are_true(context):
        resident = context._snapshot.resident
        cache, own, blocks = resident.caches[0], resident.summaries, context.length // 16
        for layer, places in enumerate(own.places(2)):
            keys = llm.pool.keys[cache.prompt_slots(slice(layer, layer + 1), blocks * 16)[0]]
            most = blocks_of(*places["most"]).flatten(1, 2)[:, :blocks]
            assert torch.equal(most, keys.unflatten(0, (-1, 16)).amax(1).transpose(0, 1))

    method = baselines.Quest(cache_size=48, dense_layers=0, codec=Blur(keys_at_once=45))
    small = llm.prefill(tiny.prompt(260), [method]).compress(method)
    for context in (small.extend(MORE), small):  # the first encodes keys that lie in the second's summarised blocks
        summaries_are_true(context)

    method = baselines.Quest(cache_size=48, dense_layers=0, codec=baselines.FP8())
    output = answer(llm, method, 2)
    assert output.kept.all() and output.kv_bytes == (150 // 2 + 16) * ENTRY
    assert output.read_bytes == ((32 + 7) / 2 + 16) * ENTRY  # two blocks, the token's own, and a block of summaries


def test_a_codec_that_offers_a_form_really_lies_narrow(llm):
    @dataclass(frozen=True, kw_only=True)
    class Offering(Int4):
        def narrow_form(self, head_dim, itemsize):
            return NarrowForm(8, 4, head_dim, itemsize)

    cells = [
        baselines.KeyDiff(cache_size=32, **how) for how in ({"codec": Offering()}, {"key_bits": 8, "value_bits": 4})
    ]
    [[offered, narrow]] = tiny.answers(llm, [kvc.Request(PROMPT, cells, 4)])
    assert not offered.counted and (offered.token_ids, offered.kv_bytes) == (narrow.token_ids, narrow.kv_bytes)

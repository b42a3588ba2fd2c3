"""The second path: any decoder on transformers' own layers, right or refused."""

import dataclasses
import functools

import pytest
import torch
import transformers

import kvc
import kvc_baselines as baselines
from kvc.model.stock import StockRunner
from kvc.requirements import least_blocks

import oracle
import tiny
from cached_oracle import Cached

PROMPTS = [tiny.prompt(length, length) for length in (5, 17, 70)]
FAMILIES = ["gemma2", "gemma3_text", "gemma3", "phi3", "mixtral", "qwen3_moe", "gpt_oss", "olmo2", "granite"]


@pytest.fixture(params=[*FAMILIES, "qwen2 with both kinds"])
def folder(request, tiny_model):
    if request.param in FAMILIES:
        return tiny_model(request.param)
    return tiny_model("qwen2", use_sliding_window=True, sliding_window=20, max_window_layers=1)


def transformers_tokens(folder, prompt, count):
    model = transformers.AutoModelForCausalLM.from_pretrained(folder, dtype="float32", attn_implementation="eager")
    model.generation_config.eos_token_id = None
    ids = torch.tensor([prompt])
    return model.generate(ids, attention_mask=ids * 0 + 1, max_new_tokens=count, do_sample=False)[
        0, len(prompt) :
    ].tolist()


def test_a_batch_of_unequal_prompts_gives_transformers_tokens(folder):
    llm = kvc.LLM(folder, say=lambda *_: None)
    found = [output.token_ids for output in llm.generate(PROMPTS, max_new_tokens=36, ignore_eos=True)]
    assert found == [transformers_tokens(folder, prompt, 36) for prompt in PROMPTS]
    assert llm.counters.max_batch == 3 and llm.pool.used == 0 and len(set(found[2])) > 3


def test_a_compressed_cell_equals_the_masked_model(folder):
    llm, dense = kvc.LLM(folder, say=lambda *_: None), Cached(folder, PROMPTS[2][:60])
    if llm.shape.context < 90:
        pytest.skip("all of its layers slide")
    method = baselines.SnapKV(cache_size=24, window=8, layout="grouped")
    output, logits = tiny.answer_with_logits(llm, kvc.Request(PROMPTS[2][:60], [method], 24, shows_kept=True))
    attention = [dense.attention[layer] for layer in dense.full]
    expected = oracle.baseline_kept("snapkv", attention, llm.shape.kv_heads, 24, grouped=True, window=8)
    assert [[set(head.nonzero()[:, 0].tolist()) for head in layer] for layer in output.kept] == expected
    dense.keep(output.kept)
    torch.testing.assert_close(logits, dense.generate(24), atol=2e-4, rtol=1e-3)
    sliding = llm.shape.layers - len(dense.full)  # each holds the positions 32 to 59, of which 41 on are in sight
    assert output.kv_bytes == (2 * len(dense.full) + 2 * sliding) * llm.shape.kv_heads * llm.shape.block_bytes(4)


def test_score_layer_sees_the_models_own_tensors(folder):
    prompt, seen = PROMPTS[2][:18], {}

    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Looks(kvc.Method):
        def score_layer(self, layer):
            turned = layer.rotate(layer.queries_before_rope, *layer.rotation(torch.arange(layer.length)))
            tensors = layer.queries, turned, layer.keys, layer.values, layer.hidden, layer.output_weight
            seen[layer.index] = layer.scale, [x.clone() for x in (*tensors, layer.window_attention(4))]
            return layer.keys[..., 0].T

    kvc.LLM(folder, say=lambda *_: None).generate([prompt], Looks(cache_size=8), 1)
    dense, inputs = Cached(folder, prompt), {}
    for module in dense.modules.values():
        hook = lambda m, args, options: inputs.update({m.layer_idx: (*args, options.get("hidden_states"))[0]})  # noqa: E731
        module.register_forward_pre_hook(hook, with_kwargs=True)
    dense.length = 0
    dense.feed(*prompt)
    assert sorted(seen) == (dense.full or list(range(3)))
    for layer, (scale, found) in seen.items():
        by_token = [held[layer].transpose(0, 1) for held in (dense.queries, dense.queries, dense.keys, dense.values)]
        expected = [
            *by_token,
            inputs[layer][0],
            dense.modules[layer].o_proj.weight.data,
            dense.attention[layer][:, -4:],
        ]
        torch.testing.assert_close((scale, found), (dense.scales[layer], expected), atol=2e-4, rtol=1e-3)


@pytest.mark.parametrize(("family", "part"), [("gemma3_text", "window"), ("gemma2", "cap"), ("gpt_oss", "sinks")])
@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_the_proof_catches_what_attention_ignores(family, part, dtype, tiny_model, monkeypatch):
    """The window is far longer than the proof's text, and the cap far above the model's own logits."""
    sizes = {"sliding_window": 512} | ({"attn_logit_softcapping": 50.0} if part == "cap" else {})
    kvc.LLM(folder := tiny_model(family, **sizes), dtype, say=lambda *_: None)
    softmax, blank = StockRunner._softmax, {part: None if part == "sinks" else 0}

    def forgetful(*arguments, **options):
        scale, rule = softmax(*arguments, **options)
        return scale, rule._replace(**blank)

    monkeypatch.setattr(StockRunner, "_softmax", forgetful)
    with pytest.raises(kvc.KVCError, match=r"attention that ours does not match: layer \d's output differs"):
        kvc.LLM(folder, dtype, say=lambda *_: None)


def test_an_argument_that_we_would_ignore_is_refused(tiny_model, monkeypatch):
    attention = transformers.models.olmo2.modeling_olmo2.Olmo2Attention
    forward = attention.forward
    biased = functools.wraps(forward)(lambda *args, **options: forward(*args, **options, position_bias=torch.ones(1)))
    monkeypatch.setattr(attention, "forward", biased)
    with pytest.raises(kvc.KVCError, match="`position_bias`, which ours would ignore"):
        kvc.LLM(tiny_model("olmo2"))


@pytest.mark.parametrize("family", ["gemma3_text", "mistral"])
def test_sliding_layers_free_what_falls_out(family, tiny_model):
    folder, request = tiny_model(family, sliding_window=20), kvc.Request(tiny.prompt(200), [None, None], 100, samples=2)
    llm = kvc.LLM(folder, cache_tokens=1024, say=lambda *_: None)
    run, outputs, full = (
        tiny.answering(llm, [request]),
        [],
        family != "mistral",
    )
    while not run.done:
        outputs += run.advance()
        assert llm.pool.used <= 2 * llm.shape.kv_heads * (19 * full + 3 * (3 - full))
    assert [o.token_ids for o in outputs] == [transformers_tokens(folder, tiny.prompt(200), 100)] * 4


@pytest.mark.parametrize("preempt", [False, True])
def test_mixed_layers_give_the_same_answers_in_any_pool(preempt, tiny_model):
    makers = (
        kvc.KVCLookahead,
        kvc.KVCCompact,
        baselines.H2O,
        baselines.KVzip,
        functools.partial(baselines.RKV, compress_every=8),
    )
    methods = [None] if preempt else [None, *(make(cache_size=32) for make in makers)]
    asked = {} if preempt else {"question_ids": tiny.prompt(40), "fidelity": True}
    requests = [kvc.Request(tiny.prompt(90 + 9 * seed, seed), methods, 20, **asked) for seed in range(2 + 3 * preempt)]
    roomy = kvc.LLM(tiny_model("gemma3_text"), cache_tokens=4096, preempt=preempt)
    least = roomy.shape.tokens(max(least_blocks(request, roomy.shape, preempt) for request in requests))
    tight = kvc.LLM(tiny_model("gemma3_text"), cache_tokens=176 if preempt else least, preempt=preempt)
    found = [
        [(o.token_ids, o.kv_bytes) for cells in tiny.answers(llm, requests) for o in cells] for llm in (roomy, tight)
    ]
    assert found[0] == found[1] and tight.pool.used == 0 and tight.counters.prefills > len(requests)


LONG = {
    "rope_type": "longrope",
    "rope_theta": 1e4,
    "short_factor": [1.0] * 8,
    "long_factor": [1.0 + n for n in range(8)],
}


def test_longrope_gives_each_sequence_its_own_factors(tmp_path):
    sizes = {"rope_parameters": dict(LONG), "original_max_position_embeddings": 40, "hidden_size": 128}
    tiny.save(tmp_path, "phi3", **sizes)
    said = []
    llm, prompts = kvc.LLM(tmp_path, say=lambda _, text: said.append(text)), [tiny.prompt(n) for n in (20, 60, 36)]
    short, long, crossing = (output.token_ids for output in llm.generate(prompts, max_new_tokens=12, ignore_eos=True))
    assert [short, long] == [transformers_tokens(tmp_path, prompt, 12) for prompt in prompts[:2]]
    whole = transformers.AutoModelForCausalLM.from_pretrained(tmp_path)(torch.tensor([prompts[2] + crossing]))
    assert whole.logits[0, 35:-1].argmax(-1).tolist() == crossing and "long factors from the start" in said[-1]


def test_dynamic_rope_does_not_depend_on_the_batch(tmp_path):
    rope = {"rope_type": "dynamic", "rope_theta": 1e4, "factor": 4.0}
    tiny.save(tmp_path, "olmo2", rope_parameters=rope, max_position_embeddings=48)
    prompts = [tiny.prompt(n) for n in (10, 44, 120)]
    found = [output.token_ids for output in kvc.LLM(tmp_path).generate(prompts, max_new_tokens=10, ignore_eos=True)]
    assert found == [transformers_tokens(tmp_path, prompt, 10) for prompt in prompts]


@pytest.mark.parametrize("family", ["llama", "gpt2"])
def test_the_second_path_gives_the_fused_blocks_tokens(family, tiny_model):
    makers = kvc.KVCompress, baselines.H2O, baselines.KVzip, baselines.ExpectedAttention, baselines.CriticalKV
    requests = [kvc.Request(tiny.prompt(90), [None, *(make(cache_size=48) for make in makers)], 8)]
    fused, stock = (kvc.LLM(tiny_model(family), fused=fused) for fused in (True, False))
    assert isinstance(stock.runner, StockRunner)
    assert [o.token_ids for o in tiny.answers(fused, requests)[0]] == [
        o.token_ids for o in tiny.answers(stock, requests)[0]
    ]

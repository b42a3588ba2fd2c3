"""With nothing evicted, the engine is the model."""

import pytest
import torch
import transformers

import kvc

import tiny


def greedy(model, prompt, count):
    settings = transformers.GenerationConfig(max_new_tokens=count, do_sample=False, eos_token_id=[], pad_token_id=0)
    model.generation_config = settings
    return model.generate(torch.tensor([prompt]), generation_config=settings)[0, len(prompt) :].tolist()


@pytest.mark.parametrize("backend", ["torch", "cpu"])
@pytest.mark.parametrize(
    ("family", "sizes"),
    [
        ("llama", {}),
        ("llama", {"hidden_act": "gelu", "attention_bias": True, "mlp_bias": True, "tie_word_embeddings": True}),
        ("mistral", {}),
        ("qwen2", {}),
        ("qwen3", {}),
        ("gpt2", {"scale_attn_by_inverse_layer_idx": True}),
    ],
)
def test_tokens_equal_transformers_generate(tiny_model, family, sizes, backend, monkeypatch):
    monkeypatch.setattr("kvc.model.runner.CHUNK_TOKENS", 50)
    folder = tiny_model(family, **sizes)
    prompts = [tiny.prompt(length, seed=length) for length in (1, 16, 131)]
    outputs = kvc.LLM(folder, backend=backend, device="cpu").generate(prompts, max_new_tokens=20, ignore_eos=True)
    model = transformers.AutoModelForCausalLM.from_pretrained(folder, attn_implementation="eager")
    assert [output.token_ids for output in outputs] == [greedy(model, prompt, 20) for prompt in prompts]


@pytest.mark.parametrize("backend", ["torch", "cpu"])
def test_distilgpt2_equals_transformers_generate(backend):
    name, text = "distilbert/distilgpt2", "The lighthouse keeper wrote in his diary that the storm " * 4
    llm = kvc.LLM(name, backend=backend, device="cpu")
    [output] = llm.generate([text], max_new_tokens=16)
    expected = greedy(transformers.AutoModelForCausalLM.from_pretrained(name), llm.tokenizer(text).input_ids, 16)
    assert output.token_ids == expected
    assert output.text == llm.tokenizer.decode(expected)


@pytest.mark.parametrize(("backend", "dtype"), [("torch", "bfloat16"), ("cpu", "bfloat16"), ("torch", "float16")])
def test_16_bits_stay_as_near_float32_as_transformers_does(tiny_model, backend, dtype):
    prompt = tiny.prompt(90)
    output, logits = tiny.answer_with_logits(
        kvc.LLM(tiny_model(), dtype, "cpu", backend=backend), kvc.Request(prompt, max_new_tokens=12)
    )
    tokens = torch.tensor([prompt + output.token_ids[:-1]])
    exact, rounded = (
        transformers.AutoModelForCausalLM.from_pretrained(tiny_model(), dtype=d)(tokens).logits[0, -12:].float()
        for d in ("float32", dtype)
    )
    assert (logits - exact).abs().mean() < 1.5 * (rounded - exact).abs().mean()


def test_any_end_token_stops_and_sampling_settings_are_ignored(tmp_path):
    folder, prompt = tiny.save(tmp_path), tiny.prompt(30)
    tokens = kvc.LLM(folder).generate([prompt], max_new_tokens=12, ignore_eos=True)[0].token_ids
    first = min(tokens.index(tokens[3]), tokens.index(tokens[7]))
    for ends in ([tokens[3], tokens[7]], [tokens[7], tokens[3]]):
        transformers.GenerationConfig(eos_token_id=ends, do_sample=True, temperature=5.0).save_pretrained(folder)
        torch.manual_seed(ends[0])
        assert kvc.LLM(folder).generate([prompt], max_new_tokens=12)[0].token_ids == tokens[: first + 1]


@pytest.mark.parametrize("question", [[], [5, 6, 7]])
def test_the_first_token_can_be_barred_from_stopping(tiny_model, question):
    llm, prompt = kvc.LLM(tiny_model()), tiny.prompt(30)
    _, logits = tiny.answer_with_logits(llm, kvc.Request(prompt + question, max_new_tokens=1))
    best, second = logits[0].topk(2).indices.tolist()
    free, barred = (kvc.Request(prompt, [None], 4, [best], stop_at_first, question) for stop_at_first in (True, False))
    [[stopped], [continued]] = tiny.answers(llm, [free, barred])
    assert stopped.token_ids == [best]
    assert continued.token_ids[0] == second and len(continued.token_ids) > 1


def test_smollm2_answers_in_words(smollm2):
    [output] = kvc.LLM(smollm2).generate(["The capital of France is"], max_new_tokens=2)
    assert "Paris" in output.text

"""TriAttention against a dense oracle in complex numbers, and the hooks that it stands on."""

import dataclasses

import pytest
import torch

import kvc
from kvc_baselines import TriAttention

import tiny
from cached_oracle import Cached

TEXT = "A river runs past the stone, and the night returns. " * 3
YARN = {"rope_type": "yarn", "rope_theta": 1e4, "factor": 4.0, "original_max_position_embeddings": 256}
LONG = {"rope_type": "longrope", "rope_theta": 1e4, "short_factor": [1.0] * 4, "long_factor": [1.0, 2.0, 3.0, 4.0]}


@pytest.fixture(scope="module")
def text_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("calibration") / "text.txt"
    path.write_text(TEXT)
    return str(path)


@pytest.fixture
def llm(tiny_model):
    return kvc.LLM(tiny_model())


class Oracle:
    """It reads the frequencies off transformers' own module, and turns the cached queries back by them."""

    def __init__(self, folder, prompt, calibration=None, pins=True, averages=True):
        self.dense, self.prompt_length, self.pins, self.averages = Cached(folder, prompt), len(prompt), pins, averages
        source = Cached(folder, calibration) if calibration else self.dense
        rotary = self.dense.model.model.rotary_emb
        turning = getattr(rotary, "full_attention_inv_freq", None)
        turning = (rotary.inv_freq if turning is None else turning).double()
        self.turned, self.frequencies = 2 * len(turning), torch.cat([turning, torch.zeros(8 - len(turning))])
        back = torch.exp(-1j * torch.arange(source.length)[:, None] * self.frequencies)
        self.queries = {layer: self.as_complex(source.queries[layer]) * back for layer in self.dense.full}

    def as_complex(self, x):
        parts = (part.double().chunk(2, -1) for part in (x[..., : self.turned], x[..., self.turned :]))
        return torch.cat([torch.complex(*halves) for halves in parts], -1)

    def cut(self, size):
        dense, pinned = self.dense, self.prompt_length if self.pins and self.prompt_length < size else 0
        future = sum(torch.exp(1j * self.frequencies * (dense.length + 2**n)) for n in range(17)) / 17
        for head in range(2):
            scores, candidates = {}, {}
            for layer in dense.full:
                candidates[layer] = pinned + dense.kept[layer][head, pinned:].nonzero()[:, 0]
                keys, rows = self.as_complex(dense.keys[layer][head, candidates[layer]]), []
                for queries in self.queries[layer][4 * head : 4 * head + 4]:
                    mean, modulus = queries.mean(0), queries.abs().mean(0)
                    row = ((mean * future * keys.conj()).real + (modulus - mean.abs()) * keys.abs()).sum(1)
                    rows.append((row - row.mean()) / row.std(correction=0).clamp(min=1e-6))
                scores[layer] = torch.stack(rows).amax(0)
            for layer in dense.full:
                own = sum(scores.values()) if self.averages else scores[layer]
                dense.kept[layer][head, candidates[layer][own.argsort(descending=True)[size - pinned :]]] = False

    def cut_when_due(self, size, every):
        if self.dense.kept[self.dense.full[0]][0].sum() == size + every:
            self.cut(size)

    def generate(self, count, size, every):
        if self.dense.length > size:
            self.cut(size)
        return self.dense.generate(count, lambda: self.cut_when_due(size, every))


def assert_equals_oracle(llm, oracle, prompt, method, count):
    output, logits = tiny.answer_with_logits(llm, kvc.Request(prompt, [method], count))
    expected = oracle.generate(count, method.cache_size, method.compress_every)
    assert not oracle.dense.kept[oracle.dense.full[0]].all()
    torch.testing.assert_close(logits, expected, atol=5e-4, rtol=1e-3)
    return output


def test_it_equals_its_oracle_through_300_tokens(llm, tiny_model):
    prompt = tiny.prompt(21)
    output = assert_equals_oracle(llm, Oracle(tiny_model(), prompt), prompt, TriAttention(cache_size=48), 300)
    assert output.peak_kv_bytes == llm.shape.blocks(48 + 128) * llm.shape.block_bytes(4)


@pytest.mark.parametrize(
    ("length", "settings"),
    [
        (70, {}),
        (24, {}),
        (23, {}),
        (20, {"pin_prompt": False}),
        (40, {"average_layers": False}),
    ],
    ids=["past the budget", "at the budget", "one below it", "unpinned", "by layer"],
)
def test_each_setting_equals_the_oracle(length, settings, llm, tiny_model, monkeypatch):
    monkeypatch.setattr("kvc.cache.rebuilding.ENTRIES_AT_ONCE", 16)  # `rescore` sees one layer at a time
    prompt, method = tiny.prompt(length), TriAttention(cache_size=24, compress_every=7, **settings)
    oracle = Oracle(tiny_model(), prompt, pins=method.pin_prompt, averages=method.average_layers)
    assert_equals_oracle(llm, oracle, prompt, method, 22)


@pytest.mark.parametrize(
    ("family", "fused", "sizes"),
    [
        ("llama", False, {}),
        ("qwen3", True, {"rope_parameters": YARN}),
        ("gemma3_text", True, {}),
        ("phi3", True, {"rope_parameters": LONG | {"partial_rotary_factor": 0.5}, "hidden_size": 128}),
    ],
    ids=["second path", "yarn", "sliding layers", "partial and scaled"],
)
def test_a_calibration_text_equals_the_oracle_on_any_rope(family, fused, sizes, text_file, tmp_path):
    trained = {"original_max_position_embeddings": 256} if family == "phi3" else {}
    folder, prompt = tiny.save(tmp_path, family, **sizes, **trained), tiny.prompt(30)
    llm = kvc.LLM(folder, fused=fused, say=lambda *_: None)
    method = TriAttention(cache_size=24, compress_every=7, calibration_file=text_file, calibration_tokens=100)
    assert_equals_oracle(llm, Oracle(folder, prompt, llm.tokenizer(TEXT).input_ids[:100]), prompt, method, 18)


@pytest.mark.parametrize("fused", [True, False])
def test_frequencies_are_not_rounded_to_the_models_precision(fused, tiny_model):
    seen = []

    class Looking(kvc.Method):
        def score_layer(self, layer):
            seen.append(layer.frequencies)
            return layer.keys[..., 0].T

    kvc.LLM(tiny_model("qwen3"), "bfloat16", fused=fused).generate([tiny.prompt(30)], Looking(cache_size=16), 1)
    torch.testing.assert_close(seen, [1e4 ** -(torch.arange(8) / 8)] * 3, atol=0, rtol=1e-6)


def test_a_context_goes_on_is_rebuilt_and_is_cut_again_as_the_oracle_is(llm, tiny_model):
    prompt, question, method = tiny.prompt(12), tiny.prompt(30, 1), TriAttention(cache_size=24, compress_every=7)
    oracle, asked = Oracle(tiny_model(), prompt), llm.prefill(prompt, [method]).compress(method).extend(question)
    for token in question:
        oracle.dense.feed(token)
        oracle.cut_when_due(24, 7)
    oracle.cut(10)  # which no longer holds the prompt
    expected = oracle.generate(12, 10, 7).argmax(-1).tolist()
    smaller = asked.compress(dataclasses.replace(method, cache_size=10))
    assert smaller.generate(12, ignore_eos=True).token_ids == expected
    tiny.drop(llm, asked), tiny.drop(llm, smaller)
    assert smaller.generate(12, ignore_eos=True).token_ids == expected and llm.counters.prefills == 2


def test_answers_depend_on_no_batch_and_a_text_is_fed_once(tiny_model, text_file, monkeypatch):
    passes, calibrate = [], TriAttention.calibrate
    monkeypatch.setattr(TriAttention, "calibrate", lambda s, view: passes.append(view.length) or calibrate(s, view))
    variants = [{}, {"key_bits": 8, "value_bits": 4}, {"layout": "repeated"}, {"cache_size": 20}]
    base = {"cache_size": 16, "compress_every": 5, "calibration_file": text_file}
    cells = [TriAttention(**base | variant) for variant in variants]
    asked = {"question_ids": tiny.prompt(9), "samples": 2, "sampling": kvc.Sampling(temperature=1.0)}
    requests = [kvc.Request(tiny.prompt(length), cells, 12, **asked) for length in (8, 50)]

    def answers(**limits):
        outputs = tiny.answers(kvc.LLM(tiny_model(), **limits), requests)
        return [(o.token_ids, o.kv_bytes, o.peak_kv_bytes) for cells in outputs for o in cells]

    together = answers()
    assert passes == [len(TEXT) + 1] * 3 * 2, "three layers, for each of the two layouts"
    assert together == answers(max_sequences=1, cache_tokens=128)


def test_a_budget_that_evicts_nothing_gives_the_full_caches_tokens(llm):
    cells = [None, TriAttention(cache_size=40, compress_every=4), TriAttention(cache_size=36, compress_every=8)]
    [[full, *others]] = tiny.answers(llm, [kvc.Request(tiny.prompt(20), cells, 20)])
    assert [other.token_ids for other in others] == [full.token_ids] * 2


def test_it_passes_the_public_checks(llm, text_file):
    calibrated = TriAttention(cache_size=32, compress_every=2, calibration_file=text_file)
    kvc.testing.check_method(TriAttention(cache_size=32, compress_every=2), llm, [60], [calibrated])


@pytest.mark.parametrize("fused", [True, False])
def test_a_model_without_rope_is_refused(fused, tiny_model):
    with pytest.raises(kvc.KVCError, match=r"TriAttention .* finds no RoPE"):
        kvc.LLM(tiny_model("gpt2"), fused=fused).generate([tiny.prompt(10)], TriAttention(cache_size=16), 20)


@pytest.mark.parametrize(
    ("content", "complaint"), [(None, "No such file"), (b" \n", "finds no text"), (b"\xff\xfe", "cannot read")]
)
def test_a_bad_calibration_file_is_refused_at_once(content, complaint, tmp_path):
    if content:
        (tmp_path / "text").write_bytes(content)
    with pytest.raises(kvc.KVCError, match=complaint):
        TriAttention(cache_size=16, calibration_file=str(tmp_path / "text"))


@pytest.mark.parametrize(("hook", "result"), [("carry_over", {"a": torch.zeros(2)}), ("join_layers", torch.zeros(3))])
def test_a_hook_of_the_wrong_shape_is_named(hook, result, llm):
    hooks = {"score_layer": lambda _, layer: layer.keys[..., 0].T, "triggers": lambda _: kvc.Triggers(every=2)}
    mine = type("Mine", (kvc.Method,), hooks | {hook: lambda *_: result})
    with pytest.raises(kvc.KVCError, match=f"Mine.{hook} must give"):
        llm.generate([tiny.prompt(20)], mine(cache_size=16), 5, ignore_eos=True)

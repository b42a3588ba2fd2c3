"""What cannot be done right is refused with its cause, before any work."""

import pytest
import torch
import transformers
from torch.utils._python_dispatch import TorchDispatchMode

import kvc

import tiny


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        (lambda: transformers.T5Config(), "encoder-decoder"),
        (lambda: transformers.DeepseekV3Config(), "latent attention"),
        (lambda: transformers.MambaConfig(), "state-space"),
        (lambda: transformers.Qwen3NextConfig(), "linear"),
        (lambda: transformers.BloomConfig(), "ALiBi"),
        (lambda: transformers.XLNetConfig(), "an attention of its own"),
        (lambda: tiny.config(quantization_config={"quant_method": "gptq"}), r"quantisation \(gptq\)"),
    ],
)
def test_unsupported_models(tmp_path, config, cause):
    config().save_pretrained(tmp_path)
    with pytest.raises(kvc.KVCError, match=cause):
        kvc.LLM(tmp_path)


def test_a_sliding_window_shorter_than_the_prompt(tiny_model):
    llm = kvc.LLM(tiny_model("mistral", sliding_window=64))
    assert len(llm.generate([tiny.prompt(60)], max_new_tokens=4, ignore_eos=True)[0].token_ids) == 4
    with pytest.raises(kvc.KVCError, match="sliding window of 64"):
        llm.generate([tiny.prompt(61)], kvc.KVCompress(cache_size=32), 4)


@pytest.mark.parametrize("preempt", [False, True])
def test_a_prompt_that_fits_compressed_but_not_whole(tiny_model, preempt):
    llm = kvc.LLM(tiny_model(), cache_tokens=128, preempt=preempt)
    with pytest.raises(kvc.KVCError, match=r"holds 128 tokens.*needs 208.*engine\.cache_tokens"):
        llm.generate([tiny.prompt(10), tiny.prompt(200)], kvc.KVCompress(cache_size=16), 4)
    assert llm.counters.prefills == 0


@pytest.mark.parametrize(
    ("settings", "cause"),
    [({"backend": "cuda"}, "Unknown back end"), ({"backend": "triton"}, "cannot run"), ({"dtype": "int8"}, "precision"),
     ({"device": "gpu"}, "Unknown device"), ({"device": "cuda:99"}, "sees no device")],
)  # fmt: skip
def test_mistyped_settings(tiny_model, settings, cause):
    with pytest.raises(kvc.KVCError, match=cause):
        kvc.LLM(tiny_model(), **settings)


@pytest.mark.parametrize(
    ("prompts", "cause"),
    [([[]], "empty"), ([[999]], "outside"), ([1, 2], "list of prompts"), ([[1] * 1000], "context")],
)
def test_bad_prompts(tiny_model, prompts, cause):
    with pytest.raises(kvc.KVCError, match=cause):
        kvc.LLM(tiny_model()).generate(prompts)


def test_missing_and_broken_weights(tmp_path):
    with pytest.raises(kvc.KVCError, match="does not exist"):
        kvc.LLM(tmp_path / "absent")
    tiny.model().model.save_pretrained(tmp_path)
    with pytest.raises(kvc.KVCError, match="no weights for lm_head"):
        kvc.LLM(tmp_path)
    weights = tmp_path / "model.safetensors"
    weights.write_bytes(weights.read_bytes()[:5000])
    with pytest.raises(kvc.KVCError, match="files are whole"):
        kvc.LLM(tmp_path)


def test_out_of_memory_names_the_setting(tiny_model, monkeypatch):
    with pytest.raises(kvc.KVCError, match=r"Out of memory.*engine\.cache_tokens"):
        kvc.LLM(tiny_model(), cache_tokens=1 << 45).generate([[1]])
    llm = kvc.LLM(tiny_model())

    def exhausted(hidden):
        raise torch.OutOfMemoryError("CUDA out of memory")

    monkeypatch.setattr(llm.runner, "logits", exhausted)
    with pytest.raises(kvc.KVCError, match=r"Out of memory.*engine\.memory_utilization"):
        llm.generate([[1]])
    assert llm.pool.used == 0


class LargestTensor(TorchDispatchMode):
    elements = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        self.elements = max(self.elements, result.numel() if isinstance(result, torch.Tensor) else 0)
        return result


def test_no_tensor_grows_with_the_square_of_the_prompt(tiny_model):
    llm, largest = (
        kvc.LLM(tiny_model(num_hidden_layers=1, max_position_embeddings=8192), backend="torch", cache_tokens=8192),
        [],
    )
    for length in (1500, 3000):
        request = kvc.Request(tiny.prompt(length), [tiny.METHODS[n](cache_size=64) for n in ("h2o", "kvc-full-l2")], 2)
        llm.prepare([request])
        with LargestTensor() as watch:
            tiny.answers(llm, [request])
        largest.append(watch.elements)
    assert largest[1] <= 2.1 * largest[0] and largest[1] < 3000**2 / 2

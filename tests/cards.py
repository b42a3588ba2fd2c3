"""Stand-ins for NVIDIA's cards and for the shipped models: their sizes, without a GPU or any weights."""

import types
import weakref
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec

import torch
import transformers
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import tiny

GIB = 1 << 30


@dataclass(frozen=True)
class Card:
    name: str
    capability: tuple[int, int]
    gib: float  # as torch reports it


CARDS = {
    "T4": Card("Tesla T4", (7, 5), 14.56),
    "L4": Card("NVIDIA L4", (8, 9), 22.0),
    "A100": Card("NVIDIA A100-SXM4-40GB", (8, 0), 39.4),
    "H100": Card("NVIDIA H100 80GB HBM3", (9, 0), 79.1),
    "B200": Card("NVIDIA B200", (10, 0), 178.3),
}


def plug_in(monkeypatch, card, count=1, taken_gib=0.4):
    """Makes torch describe `count` such cards. Returns a list, which gains each card that a kernel is tried on."""
    total, (major, minor), launches, ones = int(card.gib * GIB), card.capability, [], torch.ones
    properties = types.SimpleNamespace(name=card.name, major=major, minor=minor, total_memory=total)
    answers = {
        "is_available": True,
        "device_count": count,
        "current_device": 0,
        "get_device_name": card.name,
        "get_device_capability": card.capability,
        "get_device_properties": properties,
        "mem_get_info": (total - int(taken_gib * GIB), total),
    } | dict.fromkeys(("init", "empty_cache", "reset_peak_memory_stats"))
    for name, answer in answers.items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer, **__: answer)

    def ones_on_the_host(*size, device=None, **options):
        if str(device).startswith("cuda"):
            launches.append(str(device))
            device = "cpu"
        return ones(*size, device=device, **options)

    monkeypatch.setattr(torch, "ones", ones_on_the_host)
    if find_spec("triton"):  # it reads TRITON_INTERPRET once, and later tests need what it says now
        import_module("kvc.kernels.cuda.backend")
    for variable in ("CUDA_VISIBLE_DEVICES", "TRITON_INTERPRET"):
        monkeypatch.delenv(variable, raising=False)
    return launches


class Watch(TorchDispatchMode):
    """Counts matrix products, and the most bytes that new tensors hold at once."""

    def __init__(self):
        super().__init__()
        self.live, self.peak, self.products = {}, 0, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        given = {id(x.untyped_storage()) for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)}
        for storage in (x.untyped_storage() for x in tree_leaves(result) if isinstance(x, torch.Tensor)):
            if id(storage) not in given | self.live.keys():
                self.live[id(storage)] = storage.nbytes()
                weakref.finalize(storage, self.live.pop, id(storage))
        self.peak = max(self.peak, sum(self.live.values()))
        self.products += function is torch.ops.aten.bmm.default
        return result


def _sizes(family, layers, hidden, mlp, heads, kv_heads, head_dim, vocab, positions, **others):
    names = "num_hidden_layers hidden_size intermediate_size num_attention_heads num_key_value_heads head_dim"
    stated = dict(zip(names.split(), (layers, hidden, mlp, heads, kv_heads, head_dim), strict=True))
    return {"model_type": family, "vocab_size": vocab, "max_position_embeddings": positions} | stated | others


_EIGHT_BITS = {"type": "float", "num_bits": 8, "strategy": "tensor"}
_FP8 = {
    "quant_method": "compressed-tensors",
    "config_groups": {"all": {"weights": _EIGHT_BITS, "input_activations": _EIGHT_BITS}},
}
_EXPERTS = {"num_experts": 128, "num_experts_per_tok": 8, "moe_intermediate_size": 768}
MODELS = {
    "gpt2": {"model_type": "gpt2"},
    "smollm2-135m": _sizes("llama", 30, 576, 1536, 9, 3, 64, 49152, 8192, tie_word_embeddings=True),
    "smollm2-360m": _sizes("llama", 32, 960, 2560, 15, 5, 64, 49152, 8192, tie_word_embeddings=True),
    "smollm2-1.7b": _sizes("llama", 24, 2048, 8192, 32, 32, 64, 49152, 8192, tie_word_embeddings=True),
    "mistral-7b-instruct-v0.2": _sizes("mistral", 32, 4096, 14336, 32, 8, 128, 32000, 32768, sliding_window=None),
    "llama-3.1-8b-instruct": _sizes("llama", 32, 4096, 14336, 32, 8, 128, 128256, 131072),
    "llama-3.1-70b-instruct-fp8": _sizes(
        "llama", 80, 8192, 28672, 64, 8, 128, 128256, 131072, quantization_config=_FP8
    ),
    "qwen2.5-7b-instruct-1m": _sizes("qwen2", 28, 3584, 18944, 28, 4, 128, 152064, 1010000),
    "qwen3-0.6b": _sizes("qwen3", 28, 1024, 3072, 16, 8, 128, 151936, 40960, tie_word_embeddings=True),
    "qwen3-8b": _sizes("qwen3", 36, 4096, 12288, 32, 8, 128, 151936, 40960),
    "qwen3-30b-a3b": _sizes("qwen3_moe", 48, 2048, 6144, 32, 4, 128, 151936, 40960, **_EXPERTS),
}


def save_without_weights(folder, name):
    transformers.AutoConfig.for_model(**MODELS[name]).save_pretrained(folder)
    tiny.tokenizer().save_pretrained(folder)
    return folder

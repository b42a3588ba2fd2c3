"""The memory that the engine plans for a GPU."""

import os
import sys

import pytest
import torch
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import kvc
from kvc import memory
from kvc.checkpoint.configuration import read_shape
from kvc.requirements import least_blocks
from kvc_eval.config import CONFIG_FOLDER, register_schemas
from kvc_eval.running.cells import build_cells

import tiny
from support import ROOT, run_process

EIGHT_B = {"hidden_size": 4096, "intermediate_size": 14336, "num_hidden_layers": 32, "num_attention_heads": 32}
SEVENTY_B = {"hidden_size": 8192, "intermediate_size": 28672, "num_hidden_layers": 80, "num_attention_heads": 64}
FP8_WEIGHTS = {"weights": {"type": "float", "num_bits": 8, "strategy": "tensor"}}
FP8 = {"quantization_config": {"quant_method": "compressed-tensors", "config_groups": {"all": FP8_WEIGHTS}}}
MODELS = {
    "Mistral-7B": EIGHT_B | {"vocab_size": 32000},
    "Llama-3.1-8B": EIGHT_B | {"vocab_size": 128256},
    "Llama-3.1-70B-FP8": SEVENTY_B | FP8 | {"vocab_size": 128256},
}
CARD_GIB = {24: 22.0, 48: 44.3, 80: 79.1, 94: 93.0}


def model_config(name):
    return tiny.config(num_key_value_heads=8, head_dim=128, max_position_embeddings=131072, **MODELS[name])


def test_a_gpus_pool_takes_what_is_left(tiny_model, monkeypatch):
    llm = kvc.LLM(tiny_model(), "float16", "cpu", backend="torch", memory_utilization=0.9)
    llm.device = torch.device("cuda")
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (400 << 20, 1000 << 20))
    for length, llm.eager in ((100, False), (1000, False), (1000, True)):
        requests = [kvc.Request(tiny.prompt(length), [tiny.METHODS["h2o"](cache_size=64)], 8)]
        work = memory.Workload.of(requests, llm.shape, 256)
        beside = memory.activation_bytes(llm.shape, 2, work) + memory.graph_bytes(llm.shape, 2, work) * (not llm.eager)
        pool = llm._blocks(lambda work=work: work) * memory.pool_block_bytes(llm.shape, 2)
        assert pool + beside == pytest.approx(300 << 20, abs=2000)


def test_the_plan_holds_every_cells_selection():
    shape = read_shape(model_config("Mistral-7B"))
    requests = [kvc.Request([0] * 30000, [tiny.METHODS["snapkv"](cache_size=8192)] * cells) for cells in (21, 41)]
    one, many = (memory.activation_bytes(shape, 2, memory.Workload.of([request], shape, 256)) for request in requests)
    assert many - one >= 20 * 32 * 32 * 8192 * 4


def test_weights_are_counted_as_transformers_counts_them():
    for family, sizes in (("llama", {}), ("qwen3", {"tie_word_embeddings": True})):
        model = tiny.model(family, **sizes)
        matrices = sum(parameter.numel() for parameter in model.parameters() if parameter.ndim == 2)
        assert memory.weight_bytes(model.config, read_shape(model.config), 2) == 2 * matrices


@pytest.mark.parametrize(
    ("name", "prompt", "card"),
    [
        ("Mistral-7B", 31500, 24),
        ("Llama-3.1-8B", 130000, 48),
        ("Llama-3.1-70B-FP8", 28000, 80),
        ("Llama-3.1-70B-FP8", 32000, 94),
    ],
)
def test_the_documented_memory_follows_from_the_configs(name, prompt, card):
    config = model_config(name)
    parts = [size / 2**30 for size in memory.needed_bytes(config, read_shape(config), 2, prompt + 512).values()]
    row = " | ".join([name, f"{prompt:,}", f"{sum(parts):.1f}", f"{card} GB"])
    assert row in (ROOT / "docs/reference/gpu.md").read_text()


@pytest.mark.parametrize(
    ("experiment", "model", "card"),
    [
        ("table1", "Llama-3.1-8B", 48),
        ("table2", "Mistral-7B", 24),
        ("equal-memory", "Mistral-7B", 24),
        ("rates-8b", "Llama-3.1-8B", 48),
        ("rates-70b", "Llama-3.1-70B-FP8", 80),
        ("throughput-l4", "Llama-3.1-8B", 24),
        ("throughput-h100", "Llama-3.1-70B-FP8", 80),
    ],
)
def test_each_shipped_experiment_fits_its_card(experiment, model, card):
    register_schemas()
    serves = experiment.startswith("throughput")
    with initialize_config_dir(str(CONFIG_FOLDER), version_base="1.3"):
        settings = OmegaConf.to_object(compose("bench" if serves else "run", [f"experiment={experiment}"]))
    assert model.rpartition("-FP8")[0].lower() in settings.model.name
    config, methods, engine = model_config(model), [method for _, method in build_cells(settings)], settings.engine
    shape = read_shape(config)
    if serves:  # one method at a time, in a pool of the paper's size
        batches = [[kvc.Request([0] * max(settings.input_tokens), [m], settings.output_tokens)] * 256 for m in methods]
    else:
        length = settings.max_prompt_tokens or settings.model.paper.max_prompt_tokens or shape.context - 512
        batches = [[kvc.Request([0] * length, methods, 512)] * 256]
    for requests in batches:
        work = memory.Workload.of(requests, shape, engine.max_sequences, serves)
        pool = engine.cache_tokens or shape.tokens(least_blocks(requests[0], shape, serves))
        needed = sum(memory.planned_bytes(config, shape, 2, work, pool).values()) / 2**30
        assert needed <= CARD_GIB[card] * (1 if engine.cache_tokens else engine.memory_utilization)


def test_experts_and_windows_are_planned():
    model = tiny.model("gpt_oss")
    config, shape = model.config, read_shape(model.config)
    assert memory.weight_bytes(config, shape, 2) == 2 * sum(parameter.numel() for parameter in model.parameters())
    pools = [memory.needed_bytes(config, s, 2, 1000)["pool"] for s in (shape, read_shape(tiny.config()))]
    assert pools[0] < 0.5 * pools[1], "two of its three layers hold 20 entries"


MEASURE = """
import sys, torch, kvc, tiny
from kvc import memory
from kvc_eval.running.peak_memory import peak_bytes, reset_peak
llm = kvc.LLM(sys.argv[1], "float32", "cpu", cache_tokens={length} + 800, say=lambda *_: None)
cells = [make(evicted_share=0.98) for make in {makers}]
tiny.answers(llm, [kvc.Request(tiny.prompt(200), cells, 2)])
llm.pool.keys.zero_(), llm.pool.values.zero_()
reset_peak(llm.device)
before, requests = peak_bytes(llm.device), [kvc.Request(tiny.prompt({length}), cells, 2)]
tiny.answers(llm, requests)
work, plan = llm._workload(requests), memory.needed_bytes(llm.checkpoint.config, llm.shape, 4, {length}, scoring=True)
own = memory.activation_bytes(llm.shape, 4, work) + memory.scoring_bytes(llm.shape, 4, work)
print(peak_bytes(llm.device) - before, own, plan["activations"] + plan["scoring and replay"])
"""


def measured_and_planned(folder, length, makers):
    # The allocator then gives back what is freed, as a GPU's would reuse it.
    environment = os.environ | {"PYTHONPATH": f"{ROOT}/tests", "MALLOC_MMAP_THRESHOLD_": "65536"}
    program = MEASURE.format(length=length, makers=makers)
    return map(int, run_process(sys.executable, "-c", program, folder, env=environment).stdout.split())


def test_scoring_and_replay_stay_within_the_plan_at_8000_tokens(tiny_model):
    folder = tiny_model(
        hidden_size=512, intermediate_size=512, head_dim=64, num_hidden_layers=2, max_position_embeddings=16384
    )
    used, run_plan, doctors_plan = measured_and_planned(folder, 8000, "(*tiny.TODAYS, kvc.KVCCompact)")
    assert 0.25 * run_plan < used <= min(run_plan, doctors_plan)


def test_kvc_replay_stays_within_the_plan_at_16000_tokens(tiny_model):
    """One head's weights on all keys would take 1.6 GB."""
    sizes = {"num_hidden_layers": 1, "num_attention_heads": 2, "num_key_value_heads": 1}
    folder = tiny_model(**sizes, max_position_embeddings=16384)
    used, run_plan, doctors_plan = measured_and_planned(folder, 16000, "[kvc.KVCReplay]")
    assert 0 < used <= min(run_plan, doctors_plan) < 2**30

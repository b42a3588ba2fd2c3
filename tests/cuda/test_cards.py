"""Every shipped experiment on stand-ins for five cards: it fits, or is refused at once with advice that works."""

import copy
import functools
import re

import numpy as np
import pytest
import torch
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import kvc
from kvc_eval.commands import doctor
from kvc_eval.config import CONFIG_FOLDER, BenchConfig, register_schemas, shipped_names
from kvc_eval.io.notices import Notices
from kvc_eval.running.cells import build_cells
from kvc_eval.running.target import Target

from cards import CARDS, GIB, plug_in
from support import ROOT

EXPERIMENTS = shipped_names("experiment")
# A task's longest prompt and answer. Any other may fill its model's context.
LENGTHS = {"math500": (1000, 32768), "aime": (1000, 32768), "ruler": (4096, 128), "longbench-v2": (None, 128)}
SMALL_MODEL = "qwen3-0.6b"
# The least card, by memory, on which an experiment runs as it ships: the docs' table.
LEAST_CARD = {
    experiment: card
    for card, names in re.findall(
        r"^\| (\w+)[^|]*\| [\d.]+ \| (`.*)", (ROOT / "docs/reference/gpu.md").read_text(), re.M
    )
    for experiment in re.findall("`([^`]+)`", names)
}


@functools.cache
def composed(experiment):
    register_schemas()
    with initialize_config_dir(str(CONFIG_FOLDER), version_base="1.3"):
        command = "bench" if experiment.startswith("throughput") else "run"
        return OmegaConf.to_object(compose(command, [f"experiment={experiment}"]))


@functools.cache
def methods_of(experiment):
    return [method for _, method in build_cells(composed(experiment))]


def overridden(config, overrides):
    config = copy.deepcopy(config)
    for key, value in (override.split("=") for override in overrides):
        *path, name = key.split(".")
        owner = functools.reduce(getattr, path, config)
        assert hasattr(owner, name), f"{key} is no key of this command"
        setattr(owner, name, OmegaConf.to_container(OmegaConf.from_dotlist([f"value={value}"]))["value"])
    return config


def lengths(config, context):
    if isinstance(config, BenchConfig):
        return max(config.input_tokens), config.output_tokens
    prompt, answer = LENGTHS.get(config.data.task, (None, 512))
    answer = min(answer, config.max_new_tokens or answer)
    papers = config.model.paper.max_prompt_tokens if config.protocol == "paper" else None
    limits = [max(config.data.lengths, default=prompt), config.max_prompt_tokens or papers, context - answer]
    return min(filter(None, limits)), answer


def refusal(experiment, config):
    """What the command says before it loads any weights. None if it would load them."""
    target, methods = Target.of(config, Notices(muted=True)), methods_of(experiment)
    prompt, answer = lengths(config, target.checkpoint.shape.context)
    token_ids, serves = np.zeros(prompt, np.int32), isinstance(config, BenchConfig)
    if serves:
        requests = [kvc.Request(token_ids, [method], answer) for method in methods] * 40
    else:
        drawn = {"sampling": kvc.Sampling(config.sampling.temperature), "samples": config.sampling.samples}
        chat = kvc.ChatFrame(target.checkpoint.tokenizer)
        requests = [kvc.Request(token_ids, methods, answer, fidelity=config.fidelity, chat=chat, **drawn)] * 128
    try:
        target.require_fit(requests, preempt=serves)
    except kvc.KVCError as error:
        return str(error)
    return None


def advised(message):
    return [option.split() for option in re.findall(r"`([\w.]+=[^`]+)`", message)]


def test_the_docs_place_experiments_that_ship():
    assert {"demo", "table2", "math500", "rates-70b"} <= LEAST_CARD.keys() <= set(EXPERIMENTS)


@pytest.mark.parametrize("card", CARDS)
@pytest.mark.parametrize("experiment", EXPERIMENTS)
def test_an_experiment_fits_or_is_refused_with_advice_that_works(experiment, card, weightless_model, monkeypatch):
    plug_in(monkeypatch, CARDS[card])
    monkeypatch.setattr("gc.collect", lambda: 0)
    shipped = composed(experiment)
    config = overridden(shipped, [f"model.path={weightless_model(shipped.model.name)}"])
    message = refusal(experiment, config)
    if experiment in LEAST_CARD:
        assert (message is None) == (CARDS[card].gib >= CARDS[LEAST_CARD[experiment]].gib), message
    if message and not advised(message):
        assert "model.path to a smaller model" in message
        config = overridden(config, [f"model.path={weightless_model(SMALL_MODEL)}"])
        message = refusal(experiment, config)
        assert message is None or advised(message), message
    for option in advised(message or ""):
        assert refusal(experiment, overridden(config, option)) is None, option


@pytest.mark.parametrize("card", CARDS)
@pytest.mark.parametrize("experiment", EXPERIMENTS)
def test_the_doctor_plans_an_experiment_and_its_advice_works(experiment, card, weightless_model, monkeypatch, capsys):
    plug_in(monkeypatch, CARDS[card])
    monkeypatch.setattr("gc.collect", lambda: 0)
    monkeypatch.setattr(doctor, "_check_kernels", lambda *_: True)  # they need the card itself

    def diagnosis(model, prompt, answer):
        doctor.doctor(str(weightless_model(model)), prompt, None, "auto", "auto", "auto", answer)
        return capsys.readouterr().out

    config = composed(experiment)
    prompt, answer = lengths(config, kvc.Checkpoint(weightless_model(config.model.name)).shape.context)
    said = diagnosis(config.model.name, prompt, answer)
    if "It fits:" in said:
        assert CARDS[card].gib >= 0.95 * float(re.search(r"in all +([\d.]+)", said)[1])
    elif "smaller model" in said:
        assert "It fits:" in diagnosis(SMALL_MODEL, min(prompt, 32000), answer)
    else:
        [option] = advised(said)
        limits = {"max_prompt_tokens": prompt, "max_new_tokens": answer} | dict(part.split("=") for part in option)
        again = diagnosis(config.model.name, *map(int, limits.values()))
        assert "It fits:" in again and "memory_utilization" not in again


@pytest.mark.parametrize(
    ("card", "precision", "kernels", "attention", "graphs", "fp8"),
    [
        ("T4", "float16", "torch", "efficient", "no", "widened"),
        ("L4", "bfloat16", "triton", "flash", "yes", "scaled"),
        ("A100", "bfloat16", "triton", "flash", "yes", "widened"),
        ("H100", "bfloat16", "triton", "flash", "yes", "scaled"),
        ("B200", "bfloat16", "triton", "flash", "yes", "scaled"),
    ],
)
def test_the_choices_at_start_up(card, precision, kernels, attention, graphs, fp8, weightless_model, monkeypatch):
    plug_in(monkeypatch, CARDS[card])
    for shipped in map(composed, EXPERIMENTS):
        target = Target.of(overridden(shipped, [f"model.path={weightless_model(shipped.model.name)}"]), Notices())
        expected = {"kernels": kernels, "prefill attention": attention, "CUDA graphs": graphs}
        expected["precision"] = "float16" if shipped.protocol == "paper" else precision
        if shipped.model.name.endswith("fp8"):
            expected["FP8 products"] = fp8
        assert kvc.start_up_choices(target.checkpoint, target.dtype, target.device) == expected
    experts = kvc.Checkpoint(weightless_model("qwen3-30b-a3b"))
    assert kvc.start_up_choices(experts, torch.float16, target.device)["CUDA graphs"] == "no"


def test_long_answers_are_refused_by_their_name_and_no_shorter_than_needed(weightless_model, monkeypatch):
    plug_in(monkeypatch, CARDS["L4"])
    config = overridden(composed("math500"), [f"model.path={weightless_model('qwen3-8b')}"])
    message = refusal("math500", config)
    cache = 2 * 36 * 8 * 128 * 2 * (1000 + 32768) / GIB
    assert cache <= float(re.search(r"pool ([\d.]+)", message)[1]) <= 1.05 * cache and "weights 15.3" in message
    assert "max_prompt_tokens" not in message
    longest = int(re.search(r"`max_new_tokens=(\d+)`", message)[1])
    assert refusal("math500", overridden(config, [f"max_new_tokens={longest + 32}"]))


def test_memory_that_another_process_holds_is_not_planned_on(weightless_model, monkeypatch):
    config = overridden(composed("table2"), [f"model.path={weightless_model('mistral-7b-instruct-v0.2')}"])
    plug_in(monkeypatch, CARDS["A100"], taken_gib=20)
    options = advised(refusal("table2", config))
    assert options and not any(refusal("table2", overridden(config, option)) for option in options)


def test_a_fixed_pool_that_is_too_large_is_refused_with_one_that_fits(weightless_model, monkeypatch):
    plug_in(monkeypatch, CARDS["L4"])
    model = f"model.path={weightless_model('llama-3.1-8b-instruct')}"
    config = overridden(composed("throughput-l4"), [model, "engine.cache_tokens=100000"])
    [[option]] = advised(refusal("throughput-l4", config))
    assert option.startswith("engine.cache_tokens=") and not refusal("throughput-l4", overridden(config, [option]))
    config.input_tokens = [90000]
    options = advised(refusal("throughput-l4", config))
    assert options and not any(refusal("throughput-l4", overridden(config, option)) for option in options)

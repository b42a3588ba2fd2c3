"""The doctor's sections on stand-ins: torch describes a card, and what would run on it runs on the CPU."""

import contextlib
import re

import pytest
import torch
from transformers import AutoModelForCausalLM

import kvc
import kvc.llm
from kvc.kernels.reference import ReferenceKernels
from kvc.model import graphs
from kvc_eval.checkup import answers, machine, memory
from kvc_eval.checkup.findings import Section, Subject, Verdict

import recording
from cards import CARDS, GIB, Watch, plug_in

pytestmark = pytest.mark.skipif(torch.cuda.is_available(), reason="on a card, the report itself is the test")
CPU, CARD = torch.device("cpu"), torch.device("cuda", 0)


@pytest.fixture
def section(monkeypatch, tmp_path):
    """Runs a check on a card, and gives its verdict and its text."""
    load, compare = AutoModelForCausalLM.from_pretrained, machine.compare_kernels

    def on_the_host(device):
        assert device == CARD
        return CPU

    def engine(checkpoint, dtype, device, backend, **settings):
        kernels, _ = kvc.choose_kernels(backend, device, dtype, checkpoint.shape.head_dim)
        with monkeypatch.context() as patch:
            patch.setenv("TRITON_INTERPRET", "1")
            patch.setattr(torch.cuda, "is_available", lambda: False)
            return kvc.LLM(
                checkpoint, dtype, on_the_host(device), backend=kernels.name, **{"cache_tokens": 1024} | settings
            )

    def reference(folder, device_map, **options):
        with monkeypatch.context() as patch:
            patch.setattr(torch.cuda, "is_available", lambda: False)
            return load(folder, device_map=on_the_host(device_map), **options)

    def run(check, card, **flags):
        plug_in(monkeypatch, CARDS[card])
        monkeypatch.setenv("TRITON_INTERPRET", str(int(card != "T4")))
        found = Section("", "", list(check(Subject(tmp_path, **flags))), has_ended=True)
        return found.verdict, "\n".join(f"{finding.verdict or ''}: {finding.text}" for finding in found.findings)

    monkeypatch.setattr("kvc_eval.checkup.models.LLM", engine)
    monkeypatch.setattr("kvc_eval.checkup.rounding.AutoModelForCausalLM", type("", (), {"from_pretrained": reference}))
    monkeypatch.setattr(machine, "compare_kernels", lambda k, device, *rest: compare(k, on_the_host(device), *rest))
    monkeypatch.setattr(torch.cuda, "device", type("", (contextlib.nullcontext,), {}))
    monkeypatch.setattr(machine, "_LENGTHS", (1, 17, 40))
    monkeypatch.setattr(answers, "PROMPT_TOKENS", 46)
    monkeypatch.setattr(answers, "NEW_TOKENS", 4)
    return run


@pytest.fixture
def small(tiny_model):
    sizes = {"head_dim": 64, "num_hidden_layers": 1, "num_attention_heads": 2, "num_key_value_heads": 1}
    return {"model": str(tiny_model(**sizes)), "dtype": "float16"}


def test_a_t4_falls_back_and_the_report_says_so(section, small):
    model = small["model"]
    verdict, text = section(machine.check_card, "T4", model=model)
    assert verdict is Verdict.PASSED and "Tesla T4, sm_75, 14.6 GiB" in text
    assert "precision: float16; kernels: torch; prefill attention: efficient; CUDA graphs: no" in text
    verdict, text = section(machine.check_kernels, "T4", model=model)
    assert verdict is Verdict.PASSED and text.count("did not apply: The Triton kernels are not used") == 3
    assert "need compute capability 8.0" in text and text.count("passed: paged attention") == 3
    verdict, text = section(answers.check_graphs, "T4", model=model)
    assert verdict is Verdict.NOT_APPLICABLE and "need compute capability 8.0" in text
    verdict, text = section(answers.check_tokens, "T4", model=model)
    assert verdict is Verdict.PASSED and "float16 moves transformers' own" in text


def test_a_card_that_torch_cannot_use_fails(section, small, monkeypatch):
    monkeypatch.setattr("kvc.model.devices._launch_obstacle", lambda device: f"No kernel image for {device}.")
    verdict, text = section(machine.check_card, "B200", **small)
    assert verdict is Verdict.FAILED and "No kernel image for cuda:0" in text


def test_a_wrong_kernel_is_named(section, monkeypatch):
    gate = ReferenceKernels.gated_silu
    monkeypatch.setattr(ReferenceKernels, "gated_silu", lambda self, x: gate(self, x) + (x.dtype == torch.float16))
    verdict, text = section(machine.check_kernels, "T4")
    assert verdict is Verdict.FAILED and re.findall(r"FAILED: (\w+)", text) == ["gate", "gate"]


def test_a_model_on_transformers_layers_has_no_graphs_to_check(section, weightless_model):
    verdict, text = section(answers.check_graphs, "H100", model=str(weightless_model("qwen3-30b-a3b")), dtype="float16")
    assert verdict is Verdict.NOT_APPLICABLE and "transformers' own layers" in text


@pytest.mark.parametrize("fault", [None, "capture", "later replays"])
def test_graphs_must_be_captured_and_give_the_eager_answers(section, small, monkeypatch, fault):
    def capture(work):
        if fault == "capture":
            raise RuntimeError("operation not permitted when stream is capturing")
        replay, calls = recording.capture(work, monkeypatch, []), iter(range(100))
        return lambda: None if fault and next(calls) else replay()  # the check at start-up sees a right one

    monkeypatch.setattr(graphs, "capturer", lambda *_: capture)
    verdict, text = section(answers.check_graphs, "A100", **small)
    assert verdict is (Verdict.FAILED if fault else Verdict.PASSED), text
    if fault == "capture":
        assert "when stream is capturing" in text and "FAILED: 0 of 3 decoding steps" in text
    else:
        assert "passed: 3 of 3 decoding steps" in text
        assert text.count("more than rounding explains" if fault else "4 of 4 tokens agree") == 3


@pytest.mark.parametrize("fault", [None, "weights", "pool and graphs", "activations", "all that torch reserved"])
def test_memory_beyond_the_plan_is_found_in_its_part(section, tiny_model, monkeypatch, fault):
    watch, kept = Watch(), []

    def held(*_):
        return sum(watch.live.values())

    def leak_in(owner, name):
        function = getattr(owner, name)

        def leaking(*arguments):
            kept.append(torch.empty(0 if kept else 300 << 20, dtype=torch.uint8))
            return function(*arguments)

        monkeypatch.setattr(owner, name, leaking)

    def check(subject):
        waste = 2 * GIB if fault == "all that torch reserved" else 0
        meters = {
            "memory_allocated": held,
            "memory_reserved": held,
            "max_memory_allocated": lambda _: watch.peak,
            "max_memory_reserved": lambda _: watch.peak + waste,
            "reset_peak_memory_stats": lambda _: setattr(watch, "peak", held()),
        }
        for name, meter in meters.items():
            monkeypatch.setattr(torch.cuda, name, meter)
        with watch:
            return list(memory.check_memory(subject))

    monkeypatch.setattr("kvc.kernels.storage.large_empty", lambda size, dtype, _: torch.empty(size, dtype=dtype))
    places = {
        "weights": (kvc.llm, "verify_products"),
        "pool and graphs": (graphs, "capturer"),
        "activations": (ReferenceKernels, "paged_attention"),
    }
    if fault in places:
        leak_in(*places[fault])
    verdict, text = section(check, "T4", model=str(tiny_model(hidden_size=256)), prompt_tokens=200, new_tokens=2)
    assert verdict is (Verdict.FAILED if fault else Verdict.PASSED)
    assert re.findall(r"FAILED: (.*?) +planned", text) == ([fault] if fault else [])
    if not fault:  # the stand-in does measure
        sizes = [float(size.replace(",", "")) for size in re.findall(r"([\d,]+\.\d) MiB", text)]
        assert len(sizes) == 8 and min(sizes) > 0 and sizes[3] <= sizes[2]

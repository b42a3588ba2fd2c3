"""`kvc doctor --report` on a CPU.

tests/cuda/test_doctor_on_a_card.py has the sections that need a card, and the T4 notebook's test runs the whole report.
"""

import os
import platform
import re
import signal
from pathlib import Path

import pytest
import torch

import kvc
from kvc.kernels.reference import ReferenceKernels
from kvc_eval.checkup import answers, machine, rounding
from kvc_eval.checkup.findings import Section, Subject, Verdict
from kvc_eval.commands import doctor_report

from support import ROOT, run_process


@pytest.fixture
def report_of(kvc_terminal, monkeypatch, tmp_path):
    """What the command says with these planted sections, and the parts of its file by their titles."""
    monkeypatch.chdir(tmp_path)

    def run(*names, flags=(), fails=True):
        sections = {f"{place} {name}": f"planted_sections:{name}" for place, name in enumerate(names)}
        monkeypatch.setattr(doctor_report, "SECTIONS", sections)
        said = kvc_terminal("doctor", "--report", *flags, fails=fails)
        return said, Path("kvc-doctor.txt").read_text().split("\n== ")

    return run


def test_no_failure_loses_the_file_or_spoils_a_later_section(report_of):
    names = "passes", "raises", "passes", "crashes", "exits_quietly", "finds_a_fault", "checks_nothing", "passes"
    said, (head, first, raised, second, crashed, exited, wrong, idle, last) = report_of(*names)
    assert "failed: 1 raises; 3 crashes; 4 exits_quietly; 5 finds_a_fault; 6 checks_nothing." in said
    assert f"torch {torch.__version__}" in head and re.search(r"FAILED +3 crashes", head)
    assert all("passes: passed" in part for part in (first, second, last))
    assert all(": FAILED" in part for part in (raised, crashed, exited, wrong)) and ": NOT FINISHED" in idle
    assert re.search(r"(?s)before the error.*Traceback.*in raises.*illegal memory access", raised)
    assert re.search(r"(?s)before the crash.*signal 11.*Assertion `index.*line \d+ in crashes", crashed)
    assert "exit status 0" in exited and "Assertion" not in exited


def test_what_did_not_apply_is_not_called_passed(report_of):
    said, (_, first, skipped, second) = report_of("passes", "does_not_apply", "passes", fails=False)
    assert "2 of 3 sections passed, 1 did not apply" in said and "passed" not in skipped
    assert first.split()[-1] == second.split()[-1] != str(os.getpid()), "they share one other process"


def test_an_interrupt_leaves_what_was_found_and_where_it_stood(report_of, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    said, (_, done, cut, never) = report_of("passes", "is_interrupted", "passes")
    assert "interrupted" in said and ": passed" in done and never == "2 passes: NOT FINISHED\n"
    assert re.search(r"(?s): NOT FINISHED.*before the wait.*in is_interrupted", cut)


def test_the_file_holds_nothing_private(report_of, monkeypatch):
    for name, value in {"A_TOKEN": "s3cr3t-value", "HOME": "/homes/j.d", "LOGNAME": "jdoe", "OTHER": "unasked"}.items():
        monkeypatch.setenv(name, value)
    _, parts = report_of("tells_secrets", flags=["--model", "/homes/j.d/models/mine"])
    text = "".join(parts)
    assert not re.search("s3cr3t|/homes|jdoe|unasked|a1B2|hunter2|s1gned|b3arer", text)
    assert f"@{platform.node()} " not in text
    assert "--model ~/models/mine" in text and "<user>@<host> reads /scratch/<user>/x with <secret>" in text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["."], "is not a file"),
        (["--memory-gib", 24], "Drop one"),
        (["--new-tokens", 0], "at least 1"),
        (["--dtype", "bf16"], "bfloat16"),
        (["--backend", "tritton"], "triton"),
    ],
)
def test_bad_flags_are_refused_at_once(kvc_terminal, flags, message, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    assert message in kvc_terminal("doctor", "--report", *flags, fails=True) and not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_wrong_model_is_refused_and_blames_no_section(kvc_terminal, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    said = kvc_terminal("doctor", "--report", "--device", "cpu", "--model", tmp_path / "absent", fails=True)
    assert "Without --model" in said and "absent" in said
    assert "FAILED" not in said and "bug report" not in said and not list(tmp_path.iterdir())


def section(check, folder, **flags):
    found = Section("", "", list(check(Subject(folder, device="cpu", **flags))), has_ended=True)
    return found.verdict, "\n".join(finding.text for finding in found.findings)


def test_the_oracle_is_not_passed_against_itself(tmp_path):
    assert section(machine.check_kernels, tmp_path, backend="torch")[0] is Verdict.NOT_APPLICABLE


@pytest.mark.parametrize("dtype", ["float32", pytest.param("bfloat16", marks=pytest.mark.slow)])
def test_tokens_pass_until_attention_is_a_little_wrong(dtype, tmp_path, monkeypatch):
    monkeypatch.setattr(answers, "PROMPT_TOKENS", 40)
    assert section(answers.check_tokens, tmp_path, dtype=dtype, backend="torch")[0] is Verdict.PASSED
    attend = ReferenceKernels.paged_attention

    def with_a_wrong_scale(self, query, pool, heads, scale, *rest):
        return attend(self, query, pool, heads, 0.8 * scale, *rest)

    monkeypatch.setattr(ReferenceKernels, "paged_attention", with_a_wrong_scale)
    verdict, text = section(answers.check_tokens, tmp_path, dtype=dtype, backend="torch")
    assert verdict is Verdict.FAILED and text.count("more than rounding explains") == 2


def test_a_budget_that_should_evict_nothing_and_does_fails_alone(tiny_model, tmp_path, monkeypatch):
    monkeypatch.setattr(answers, "PROMPT_TOKENS", 40)
    monkeypatch.setattr(kvc.KVCompress, "budget", lambda self, length: 16)
    verdict, text = section(answers.check_tokens, tmp_path, model=str(tiny_model("gpt2")))
    assert verdict is Verdict.FAILED and "The full cache: 24 of 24 tokens agree" in text
    assert re.search(r"evicts nothing: .* more than rounding", text) and text.count("more than rounding") == 1


@pytest.mark.parametrize(
    ("token", "top", "words"),
    [
        (0, [(0, -1.0), (1, -1.05)], "1 of 1 tokens agree"),
        (1, [(1, -1.0), (0, -1.05)], "rounding, not a fault"),
        (2, [(0, -1.0), (1, -1.05)], "more than rounding"),  # the right logits, and the wrong pick
        (0, [(0, -0.8), (1, -1.05)], "more than rounding"),  # the right token, by luck
        (0, [(0, -1.0), (1, torch.nan)], "more than rounding"),
    ],
)
def test_a_near_tie_is_rounding_and_nothing_else_is(token, top, words):
    found = rounding.judged("", [kvc.TokenScore(token, 0, tuple(top))], torch.tensor([[-1.0, -1.05, -1.3]]), 0.1)
    assert words in found.text and (found.verdict is Verdict.FAILED) == (words == "more than rounding")


@pytest.mark.slow
def test_make_test_gpu_refuses_without_a_card():
    if not (ROOT / ".venv").is_dir():
        pytest.skip("needs make setup")
    environment = os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    done = run_process("make", "-C", ROOT, "-o", "setup", "test-gpu", env=environment, check=False)
    assert done.returncode and "needs an NVIDIA GPU" in done.stderr and "pytest" not in done.stdout

"""`kvc_eval.run` and `kvc_eval.report`, against the command and the engine itself."""

import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import kvc
import kvc_baselines
import kvc_eval
from kvc_eval.report.cached import load_runs
from kvc_eval.running import runner
from kvc_eval.store.plans import find_plans

from support import made_up_record, run_process, stored_lines, write_lines

RECORDS = [made_up_record("hotpotqa", index) for index in range(3)]
BYTES_AN_ENTRY = 3 * 2 * 16 * 2 * 4  # layers, heads, head size, keys and values, float32
ROLES = (("user", "question"), ("assistant", "answer"))
CELL = """
from dataclasses import dataclass
import torch
import kvc

KEPT, CALLS = 16, []

def kept():
    return KEPT

@dataclass(frozen=True, kw_only=True)
class Mine(kvc.Method):
    more: int = 0

    def score(self, prompt):
        CALLS.append(prompt.length)
        return torch.rand(prompt.shape.layers, prompt.shape.kv_heads, prompt.length)

    def allocate(self, ranking, cache_size):
        return super().allocate(ranking, kept() + self.more)
"""


def kernel(source=CELL):
    names = {"__name__": "__main__"}
    exec(source, names)
    return names


def entries(frame):
    return set(frame["kv_bytes"] / BYTES_AN_ENTRY)


@pytest.fixture
def run(tiny_model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(methods, data=RECORDS[:1], **settings):
        return kvc_eval.run(tiny_model(), methods, data, **{"max_new_tokens": 2} | settings)

    return run


@pytest.fixture(autouse=True, scope="module")
def unloaded():
    yield
    kvc_eval.unload()


@pytest.mark.slow
def test_objects_and_classes_give_the_rows_that_the_command_finds(run, tiny_model, kvc_command):
    write_lines(Path("mine.jsonl"), RECORDS)
    snapkv = kvc_baselines.SnapKV(cache_size=48, window=8)
    narrow = kvc.KVCompress(cache_size=48, codec=kvc_baselines.KIVI(bits=4))
    frame = run([None, snapkv, narrow, kvc_baselines.KeyDiff, kvc_baselines.FP8()], "mine.jsonl", metric="contains")
    methods = ["full", "fp8", "snapkv(window=8)", "kvc-w8-l2(codec=kivi(bits=4))", "keydiff"]
    assert list(frame["method"].unique()) == methods
    typed = [f"model.path={tiny_model()}", "data=custom", "data.path=mine.jsonl", "data.metric=contains"]
    typed += [f"methods=[{','.join(methods)}]", "cache_sizes=[48]", "max_new_tokens=2"]
    assert "Computed nothing: all 15" in kvc_command("run", *typed)
    ordered = [f.sort_values(["cell", "_id"], ignore_index=True) for f in (frame, kvc_eval.load())]
    pd.testing.assert_frame_equal(*ordered, check_like=True)


@pytest.mark.slow
def test_each_object_keeps_its_budget_and_the_stored_command_repeats_the_call(run, kvc_command):
    methods = [kvc_baselines.KeyDiff(cache_size=32), kvc_baselines.TOVA(evicted_share=0.5), "random"]
    frame = run(methods, template="${context} 'a' \\ \n{question}", name="010", stop=["a,b", "]"])
    cells = [("keydiff", "C=32"), ("tova", "50% evicted"), ("random", "C=32"), ("random", "50% evicted")]
    assert list(zip(frame["method"], frame["budget"], strict=True)) == cells
    assert frame["data"][0] == "010" and frame["stop"][0] == ["]", "a,b"]
    [plan] = find_plans(Path("results"))
    assert "Computed nothing: all 4" in kvc_command(*shlex.split(shlex.join(plan.command))[1:])
    assert entries(run(methods[:1], cache_sizes=[16, 48])) == {16, 48}


@pytest.mark.slow
def test_all_forms_of_records_are_one_run_and_other_records_are_another(run):
    import datasets

    rows = [{"context": r["context"], "question": r["input"], "answer": r["answers"], "note": None} for r in RECORDS]
    table = pd.DataFrame(rows).assign(answer=lambda t: t["answer"].map(np.array), note=np.nan)
    first = run("full", rows[:2])
    for data in (rows, table, datasets.Dataset.from_list(rows).with_format("pandas"), iter(rows)):
        frame = run("full", data)
        assert list(frame["answers"]) == [row["answer"] for row in rows] and len(stored_lines("results/" + _run())) == 3
    assert frame["run"][0] == first["run"][0] != run("full", rows[1:])["run"][0]
    assert len(run("full", rows, limit=1)) == 1


def _run():
    return next(Path("results").glob("*-*")).name


@pytest.mark.slow
def test_turns_messages_and_likelihoods_pass_through(run):
    turns = [{"question": "Which?", "answer": "salt"}, {"question": "And?", "answer": "crane"}]
    messages = [{"role": role, "content": turn[key]} for turn in turns for role, key in ROLES]
    for rows in ([{"context": RECORDS[0]["context"], "turns": turns}], [{"messages": messages}]):
        frame = run("full", pd.DataFrame(rows), history="none", sampling={"temperature": 1, "samples": 2})
        assert list(zip(frame["turn"], frame["sample"], strict=True)) == [(0, 0), (0, 1), (1, 0), (1, 1)]
    frame = run(["full", kernel()["Mine"]], metric="likelihood")
    assert frame["log_prob"].nunique() == 2 and set(frame["scored_tokens"]) == {
        len(RECORDS[0]["answers"][0].encode()) + 1
    }


def test_an_edit_in_a_notebook_recomputes_and_a_restart_does_not(run):
    names = kernel()
    assert entries(run(names["Mine"])) == {16}
    assert entries(run(names["Mine"])) == {16} and len(names["CALLS"]) == 1  # its own counter is no edit
    restarted = kernel("# a comment\n" + CELL)
    assert entries(run(restarted["Mine"])) == {16} and not restarted["CALLS"]
    names["KEPT"] = 32
    assert entries(run(names["Mine"])) == {32}
    exec("def kept(): return KEPT + 16", names)
    assert entries(run(names["Mine"])) == entries(kvc_eval.load()) == {48}
    with pytest.raises(kvc.KVCError, match="Two different things are named Mine"):
        run([names["Mine"], restarted["Mine"](cache_size=32)])


@pytest.mark.parametrize(
    "source",
    [
        "def f(): return [K for _ in 'a']",
        "import functools\n@functools.cache\ndef g(): return K\ndef f(): return g()",
        "import torch\n@torch.no_grad()\ndef f(): return K",
        "import functools\nf = functools.partial(lambda a: a + K, 1)",
        "class Base:\n  @property\n  def k(self): return K\nclass f(Base): pass",
        "class Helper:\n  @staticmethod\n  def k(): return K\nh = {'a': Helper()}\ndef f(): return h",
        "import torch\nT = torch.zeros(5000)\nT[2500] = K\ndef f(): return T",
        "import torch\ntorch.manual_seed(K)\nnet = torch.nn.Linear(2, 2)\ndef f(x): return net(x)",
        "def make(k): return lambda: k\nf = make(K)",
        "def f(k=K): return f(k)",
        "__name__ = 'never_imported'\nclass f:\n  def k(self): return K",
        "import enum\nclass E(enum.Enum):\n  A = 0\n  def k(self): return K\na = E.A\ndef f(): return a.k()",
    ],
)
def test_the_hash_follows_what_the_code_uses_and_nothing_else(source):
    from kvc_eval.notebook.live_code import LiveCode

    first, again, edited = (LiveCode(kernel(f"{head}\n{source}")["f"]) for head in ("K=1", "K=1\nother=2", "K=2"))
    assert first.hash == again.hash != edited.hash and not first.unseen


@pytest.mark.slow
def test_what_the_hash_cannot_see_is_said(run, capsys):
    run(kernel(CELL.replace("return KEPT", "return globals()['KEPT']"))["Mine"])
    assert "Mine uses what kept reads through globals(), in which no change can be seen" in capsys.readouterr().err


@pytest.mark.slow
def test_a_function_in_a_field_makes_a_variant_that_follows_its_constants(run):
    names = kernel(CELL.replace("more: int = 0", "more: object = None").replace("self.more", "self.more()"))
    exec("MORE = 0\ndef more(): return MORE", names)
    method = names["Mine"](cache_size=64, more=names["more"])
    assert entries(run(method)) == {16}
    names["MORE"] = 16
    assert entries(run(method)) == {32}


@pytest.mark.slow
def test_an_edited_codec_is_recomputed_alone_and_within_a_method(run):
    names = kernel("""
import torch, kvc
TYPE = torch.float16
class Cast(kvc.Codec):
    def encode(self, keys, values, layer): return {"both": torch.stack([keys, values]).to(TYPE)}
    def decode(self, stored, layer): return stored["both"].float()
""")
    methods = [names["Cast"], kvc_baselines.KeyDiff(cache_size=512, codec=names["Cast"]())]
    narrow = run(methods)["kv_bytes"]
    names["TYPE"] = torch.float32
    assert len(narrow) == 2 and list(run(methods)["kv_bytes"]) == list(2 * narrow)


@pytest.mark.slow
def test_a_kept_model_calibrates_an_edited_method_anew(run):
    hooks = """
    def calibration_pass(self): return kvc.Calibration("a text")
    def calibrate(self, layer): return torch.tensor(KEPT)
"""
    names = kernel(CELL.replace("append(prompt.length)", "append(int(prompt.calibration[0]))") + hooks)
    run(names["Mine"])
    names["KEPT"] = 32
    run(names["Mine"])
    assert names["CALLS"] == [16, 32]


@pytest.mark.slow
def test_a_class_from_a_file_shares_the_commands_rows_only_while_it_is_the_files(run, tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(tmp_path)
    Path("my_file.py").write_text(CELL)
    imported = __import__("my_file").Mine
    try:
        assert entries(run(imported)) == {16}
        Path("my_file.py").write_text(CELL.replace("= 16,", "= 32,"))
        assert entries(run(imported)) == {16} and "runs as it is in memory" in capsys.readouterr().err
        assert entries(run("my_file.Mine")) == {32}
        sys.modules["my_file"].CALLS.clear()
        capsys.readouterr()
        assert entries(run(sys.modules["my_file"].Mine)) == {32} and "Computed nothing" in capsys.readouterr().out
    finally:
        del sys.modules["my_file"]


@pytest.mark.slow
def test_a_notebooks_task_and_metric_are_followed_too(run):
    names = kernel("""
import kvc_eval
SCORE = 0.25
def metric(prediction, answers): return SCORE
class Mine(kvc_eval.Task):
    def rows(self, setup): yield {"context": "a river", "question": "Which?", "answer": "stone"}
""")
    for names["SCORE"] in (0.25, 0.5):
        assert list(run("full", names["Mine"], metric=names["metric"])["score"]) == [names["SCORE"]]


@pytest.mark.slow
def test_ctrl_c_loses_nothing_and_the_model_stays_until_it_is_unloaded(run, monkeypatch):
    loaded, load, score = [], kvc.LLM.__init__, runner.row_of
    monkeypatch.setattr(kvc.LLM, "__init__", lambda llm, *a, **k: (loaded.append(llm), load(llm, *a, **k))[1])
    kvc_eval.unload()

    def interrupted(*arguments):
        if len(stored_lines(Path("results", _run()))) == 2:
            raise KeyboardInterrupt
        return score(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(runner, "row_of", interrupted)
        run(["full", "snapkv"], RECORDS)
    resumed = run(["full", "snapkv"], RECORDS)
    assert len(stored_lines(Path("results", _run()))) == 6 and len(loaded) == 1 and loaded[0].used_bytes == 0
    afresh = run(["full", "snapkv"], RECORDS, results_dir="other", engine={"max_sequences": 2})
    assert list(resumed["pred"]) == list(afresh["pred"]) and [llm.pool is None for llm in loaded] == [True, False]
    kvc_eval.unload()
    assert loaded[1].pool is None


@pytest.mark.parametrize(
    ("methods", "data", "settings", "message"),
    [
        ("full", RECORDS, {"cache_size": 32}, "Did you mean cache_sizes"),
        ("full", RECORDS, {"seed": 1}, "data.seed or sampling.seed"),
        ("full", RECORDS, {"limit": "all"}, "limit"),
        ("snapvk", RECORDS, {}, "Did you mean snapkv"),
        ("kivi(cache_size=32)", RECORDS, {}, "Leave its budget out"),
        ([print], RECORDS, {}, "print is not a method"),
        ("full", "rular", {}, "Did you mean ruler"),
        ("full", [], {}, "no records"),
        ("full", RECORDS[0], {}, "Put a record into a list"),
        ("full", ["text"], {}, "Record 1 is a str"),
        ("full", [{"context": object(), "question": ""}], {}, "'context' must be text"),
        ("full", RECORDS, {"results_dir": __file__}, "Check the path"),
    ],
)
def test_a_mistake_names_its_remedy(run, methods, data, settings, message):
    with pytest.raises(kvc.KVCError, match=message):
        run(methods, data, **settings)


@pytest.mark.slow
def test_a_fault_in_a_cell_gives_its_line_and_hidden_state_is_refused(run):
    with pytest.raises(kvc.KVCError, match=r"ZeroDivisionError.*line 9 of its cell, in kept"):
        run(kernel(CELL.replace("return KEPT", "return 1 / 0"))["Mine"])
    method = kernel()["Mine"](cache_size=32)
    object.__setattr__(method, "scale", 2)
    with pytest.raises(kvc.KVCError, match="scale does not follow from its fields"):
        run(method)


@pytest.mark.slow
@pytest.mark.parametrize("first", ["import kvc_eval.report.cached", "import kvc_eval; kvc_eval.report"])
def test_report_is_a_function_and_a_package_in_either_order(first):
    script = f"""{first}
from kvc_eval import report
from kvc_eval.report import choosing
import kvc_eval.report.cached as cached, sys
assert callable(report) and report is kvc_eval.report and report.cached is cached and "torch" not in sys.modules"""
    run_process(sys.executable, "-c", script)


def test_cells_that_hold_the_former_text_of_an_edited_record_are_named(run, capsys):
    edited = [RECORDS[0], RECORDS[1] | {"answers": ["another"]}]

    def notes_after(methods, records):
        run(methods, records, cache_sizes=[48], max_new_tokens=1)
        of_run = " ".join(capsys.readouterr().err.split())
        kvc_eval.load("results")
        return of_run, capsys.readouterr().err, " ".join(load_runs(Path("results"))[0].notes)

    notes_after(["full", "snapkv"], RECORDS[:2])
    of_run, of_load, of_report = notes_after(["full"], edited)
    assert "since these cells ran: snapkv@48." in of_run and "count 1 more than the data" in of_report
    assert "records were edited" in of_load and "hold 1 more than the data" in of_load
    of_run, of_load, of_report = notes_after(["snapkv"], edited)
    assert "Records have changed" not in of_run and "edited" not in of_report + of_load

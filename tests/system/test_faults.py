"""Real processes, killed and starved. After a rerun each prediction counts once and equals a clean run's."""

import json
import os
import resource
import signal
import subprocess
import time
from pathlib import Path

import pytest

from kvc_eval.cli import main
from kvc_eval.running.gpus import run_on_each_gpu

from support import KVC, predictions, run_process, stored_lines, write_records


@pytest.fixture(scope="module")
def job(small_job, tmp_path_factory):
    data = write_records(tmp_path_factory.mktemp("many"), count=28)
    return ["run", *small_job, f"data.path={data}", "max_new_tokens=24", "engine.cache_tokens=768"]


@pytest.fixture(scope="module")
def clean(job, tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    main([*job, f"results_dir={folder}"])
    return predictions(folder)


def start(job, folder, **options):
    return subprocess.Popen(
        [*KVC, *job, f"results_dir={folder}"], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    )


def wait_for_lines(process, folder, count):
    while len(stored_lines(folder)) < count:
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.01)


def test_kill_and_ctrl_c_lose_nothing(job, clean, kvc_command, tmp_path):
    for sent, lines in ((signal.SIGKILL, 1), (signal.SIGINT, 30), (signal.SIGKILL, 70)):
        process = start(job, tmp_path, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
        wait_for_lines(process, tmp_path, lines)
        process.send_signal(sent)
        printed = process.communicate()[0]
        assert lines <= len(stored_lines(tmp_path)) < len(clean)
        if sent == signal.SIGINT:
            assert process.returncode == 130 and "interrupted" in printed and "Traceback" not in printed
    kvc_command(*job, f"results_dir={tmp_path}")
    assert predictions(tmp_path) == clean and len(stored_lines(tmp_path)) == len(clean)


def test_sampled_answers_survive_a_kill_and_another_number_of_shards(job, kvc_command, tmp_path):
    sampled = [*job, "sampling.temperature=0.8", "sampling.samples=3", "limit=6"]
    kvc_command(*sampled, f"results_dir={tmp_path}/clean")
    process = start(sampled, tmp_path / "killed")
    wait_for_lines(process, tmp_path / "killed", 20)
    process.kill(), process.communicate()
    assert len(stored_lines(tmp_path / "killed")) < 108
    for shard in range(3):
        kvc_command(*sampled, "shards=3", f"shard={shard}", f"results_dir={tmp_path}/killed")
    assert predictions(tmp_path / "killed") == predictions(tmp_path / "clean")
    assert len({row["pred"] for row in stored_lines(tmp_path / "killed")}) > 50


def test_a_full_disk_says_so_and_loses_nothing(job, clean, kvc_command, tmp_path):
    # The limit on a file's size makes a write stop short, as a full disk does, and needs no privileges.
    # It lets a manifest through, and no whole file of predictions.
    process = start(job, tmp_path, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (11000, 11000)))
    printed = process.communicate()[0]
    assert process.returncode == 1 and "Free some space" in printed and "Traceback" not in printed
    assert any(not path.read_bytes().endswith(b"\n") for path in tmp_path.rglob("*.jsonl"))
    kvc_command(*job, f"results_dir={tmp_path}")
    assert predictions(tmp_path) == clean and len(stored_lines(tmp_path)) == len(clean)


def test_two_jobs_on_one_shard_count_once(job, clean, kvc_command, tmp_path):
    stopped = start(job, tmp_path)
    wait_for_lines(stopped, tmp_path, 1)
    stopped.send_signal(signal.SIGSTOP)
    kvc_command(*job, f"results_dir={tmp_path}")
    stopped.send_signal(signal.SIGCONT)
    assert "28 records a subset" in stopped.communicate()[0] and stopped.returncode == 0
    assert predictions(tmp_path) == clean and len(stored_lines(tmp_path)) > len(clean)


def test_a_torn_last_line_is_made_again_and_a_damaged_one_is_named(kvc_command, small_job, tmp_path):
    job = ["run", *small_job, f"results_dir={tmp_path}"]
    kvc_command(*job)
    before, (torn, zeroed, damaged, *_) = predictions(tmp_path), sorted(tmp_path.rglob("*.jsonl"))
    torn.write_bytes(torn.read_bytes()[:-40])
    zeroed.write_bytes(zeroed.read_bytes()[:-40] + b"\0" * 40)
    assert "Computed 2 predictions" in kvc_command(*job)
    assert predictions(tmp_path) == before
    damaged.write_bytes(b"{oops\n" + damaged.read_bytes())
    assert f"{damaged.name}, line 1" in kvc_command(*job, fails=True)


def test_a_newer_format_is_refused_by_name(kvc_command, small_job, tmp_path):
    kvc_command("run", *small_job, "limit=1", f"results_dir={tmp_path}")
    manifest = next(tmp_path.rglob("*.manifest.json"))
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 2}))
    for command in (
        ["run", *small_job, f"results_dir={tmp_path}"],
        ["report", tmp_path],
        ["status", tmp_path],
        ["score", tmp_path],
    ):
        assert "format version 2" in kvc_command(*command, fails=True)


def test_each_gpu_gets_a_process_and_a_part(job, clean, tmp_path):
    done = run_process(
        *KVC,
        *job,
        "gpus=2",
        "engine.device=cpu",
        f"results_dir={tmp_path}",
        env=os.environ | {"CUDA_VISIBLE_DEVICES": "5,7"},
    )
    assert done.stdout.count("Computed 84 predictions") == 2
    assert predictions(tmp_path) == clean


def note_device(index):
    Path(os.environ["NOTES"], str(index)).write_text(os.environ["CUDA_VISIBLE_DEVICES"])


def test_each_process_is_pinned_to_its_own_gpu(tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5,7,9")
    monkeypatch.setenv("NOTES", str(tmp_path))
    run_on_each_gpu(2, note_device)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"0": "5", "1": "7"}
    assert os.environ["CUDA_VISIBLE_DEVICES"] == "5,7,9"

"""Made-up records, and ways to look at what a run stored."""

import io
import json
import os
import random
import subprocess
import sys
import tarfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
KVC = [sys.executable, "-m", "kvc_eval"]
WORDS = ["river", "stone", "seven", "north", "copper", "night", "field", "glass", "winter", "crane", "salt", "é"]


def made_up_record(subset, index):
    generator = random.Random(f"{subset}{index}")
    return {
        "_id": f"{subset}-{index}",
        "context": " ".join(generator.choices(WORDS, k=25 + 9 * (index % 5))),
        "input": "" if subset == "lcc" else f"Which {generator.choice(WORDS)}?",
        "answers": [" ".join(generator.choices(WORDS, k=3))],
        "length": 1000 * (index + 2),
        "all_classes": None,
    }


def write_lines(path, rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(json.dumps(row, ensure_ascii=False) + "\n" for row in rows), encoding="utf-8")
    return path


def write_records(folder, count=4):
    for subset in ("hotpotqa", "lcc"):
        write_lines(folder / f"{subset}.jsonl", [made_up_record(subset, index) for index in range(count)])
    return folder


def stored_lines(results_dir):
    """Every whole line, read without the store's own reader."""
    texts = (path.read_text() for path in sorted(Path(results_dir).rglob("*.jsonl")))
    return [json.loads(line) for text in texts for line in text.splitlines(keepends=True) if line.endswith("\n")]


def edit_json(path, **fields):
    path.write_text(json.dumps((json.loads(path.read_text()) if path.exists() else {}) | fields))


def manifests(results_dir):
    return [json.loads(path.read_text()) for path in sorted(Path(results_dir).rglob("*.manifest.json"))]


def stored_notices(results_dir):
    return " ".join(text for manifest in manifests(results_dir) for text in manifest.get("notices", {}).values())


def predictions(results_dir):
    """What counts, by cell and record."""
    from kvc_eval.store.reader import find_cells

    return {
        (stored.cell.key, name): (row["pred"], row["score"], row["kv_bytes"])
        for stored in find_cells(Path(results_dir))
        for subset in stored.subsets()
        for name, row in stored.predictions(subset).items()
    }


def check_out(commit, folder):
    """Puts a release's code in the folder, and returns the environment in which Python imports it."""
    import pytest

    archive = subprocess.run(
        ["git", "-C", ROOT, "archive", commit, "kvc", "baselines", "eval", "configs"], capture_output=True
    )
    if archive.returncode:
        pytest.skip(f"needs the commit {commit} in git's history")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    (folder / "configs").rename(folder / "kvc_configs")
    return os.environ | {"PYTHONPATH": f"{folder}:{folder}/eval:{folder}/baselines:{ROOT}/tests"}


def run_process(*command, check=True, **options):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, timeout=1500, **options)
    assert not check or done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done


def refusal_of_records(task, path, prompts="builtin"):
    """What a task that needs no tokenizer says of a file. It spares a whole command's start-up."""
    import pytest

    from kvc import KVCError
    from kvc_eval.config import DataConfig, RunConfig
    from kvc_eval.tasks.catalogue import open_task
    from kvc_eval.tasks.task import Setup

    config = RunConfig(data=DataConfig(task, str(path), prompts=str(prompts)))
    with pytest.raises(KVCError) as refusal:
        open_task(config).load(Setup(None, 0, None, lambda *_: None))
    return str(refusal.value)


def fake_answers(monkeypatch, answer_of):
    """No model is run. Returns the two parts of each prompt, by subset and record, once they have been asked."""
    import kvc

    asked = {}

    def stream(llm, requests):
        for request in requests:
            record, tokenizer = request.tag.record, llm.tokenizer
            asked[record.subset, record.id] = tuple(map(tokenizer.decode, (request.token_ids, request.question_ids)))
            yield kvc.Output(request, 0, tokenizer(answer_of(record), add_special_tokens=False).input_ids, 1)

    monkeypatch.setattr(kvc.LLM, "stream", stream)
    return asked

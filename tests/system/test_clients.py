"""`kvc serve` as a process, under lm-eval's two local models and under a long run of mixed requests."""

import collections
import contextlib
import functools
import json
import os
import random
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

import servers
import tiny
from servers import CHAT, COMPLETIONS
from support import WORDS, run_process, write_lines

TASKS = {
    "choosing": {"output_type": "multiple_choice", "doc_to_choice": "options", "doc_to_target": "label"},
    "rolling": {"output_type": "loglikelihood_rolling", "doc_to_text": "", "doc_to_target": "{{text}}"},
    "writing": {
        "output_type": "generate_until",
        "doc_to_target": "{{options[0]}}",
        "generation_kwargs": {"until": ["\n", "k"], "max_gen_toks": 12, "do_sample": False},
    },
}


@pytest.fixture(scope="module")
def lm_eval(tmp_path_factory):
    """Runs tasks on local records, and returns each one's responses."""
    folder, generator = tmp_path_factory.mktemp("tasks"), random.Random(0)
    texts = [" ".join(generator.choices(WORDS, k=25)) for _ in range(4)]
    records = write_lines(
        folder / "records.jsonl", [{"text": text, "options": WORDS[:3], "label": 0} for text in texts]
    )
    for name, settings in TASKS.items():
        data = {"dataset_path": "json", "dataset_kwargs": {"data_files": {"test": str(records)}}, "test_split": "test"}
        (folder / f"{name}.yaml").write_text(json.dumps({"task": name, "doc_to_text": "{{text}}"} | data | settings))

    def run(model, arguments, tasks, *flags):
        out = tmp_path_factory.mktemp("out")
        command = [sys.executable, "-m", "lm_eval", "--model", model, "--model_args", arguments, "--device", "cpu"]
        command += ["--tasks", ",".join(tasks), "--include_path", folder, "--log_samples", "--output_path", out]
        run_process(*command, *flags, env=os.environ | {"HF_HUB_OFFLINE": "1", "HF_HOME": str(folder / "cache")})
        lines = {task: next(out.rglob(f"samples_{task}_*")).read_bytes().splitlines() for task in tasks}
        samples = {task: sorted(map(json.loads, found), key=lambda s: s["doc_id"]) for task, found in lines.items()}
        return {
            task: [r for sample in found for r in sample["filtered_resps"]] for task, found in samples.items()
        }, texts

    return run


def test_local_completions_gives_the_numbers_of_lm_evals_own_model(lm_eval, tiny_model, tmp_path):
    with servers.as_process(tmp_path / "log", f"model.path={tiny_model()}", "methods=[full]") as server:
        arguments = f"model={tiny_model()},base_url={server.url}{COMPLETIONS},max_length=1024,add_bos_token=False"
        ours, _ = lm_eval("local-completions", arguments, TASKS, "--batch_size", "3")
    theirs, _ = lm_eval("hf", f"pretrained={tiny_model()},dtype=float32,add_bos_token=False", TASKS)
    assert ours["writing"] == theirs["writing"] and any(ours["writing"]) and len(ours["choosing"]) == 12
    for (own, own_is_greedy), (expected, is_greedy) in zip(ours["choosing"], theirs["choosing"], strict=True):
        assert float(own) == pytest.approx(float(expected), abs=1e-3) and own_is_greedy == is_greedy
    assert list(map(float, ours["rolling"])) == pytest.approx(list(map(float, theirs["rolling"])), abs=1e-2)


def test_local_chat_completions_gives_the_text_of_llm_alone(lm_eval, tiny_model, tmp_path):
    cells = "methods=[snapkv]", "cache_sizes=[48]"
    with servers.as_process(tmp_path / "log", f"model.path={tiny_model()}", *cells) as server:
        arguments = f"model={tiny_model()},base_url={server.url}{CHAT},num_concurrent=2"
        ours, texts = lm_eval("local-chat-completions", arguments, ["writing"], "--apply_chat_template")
    chats = [[{"role": "user", "content": text}] for text in texts]
    outputs = tiny.engine(tiny_model()).generate(chats, tiny.METHODS["snapkv"](cache_size=48), 12)
    assert ours["writing"] == [output.text.partition("\n")[0].partition("k")[0] for output in outputs]


def test_2000_requests_with_disconnects_bad_bodies_and_more_load_than_the_pool_holds(tiny_model, tmp_path):
    cells = ["full", "snapkv@48", "kvc-w8-l2(compress_every=8)@48", "kvc-lookahead@48", "kivi", "quest@48"]
    overrides = f"methods=[{','.join(cell.partition('@')[0] for cell in cells)},outside_methods.Quoting]"
    limits = "cache_sizes=[48]", "engine.cache_tokens=1024", "max_queue=40", "max_contexts=4", "max_body_bytes=9000"
    limits += ("method.snapkv.layout=grouped",)
    texts = collections.defaultdict(set)

    def ask(server, number):
        generator = random.Random(number)
        cell, document, end = generator.choice(cells), generator.randrange(6), generator.choice([None, 100])
        body = {"prompt": tiny.prompt(110 + 30 * document, document), "cell": cell, "context_tokens": end, "seed": 1}
        body |= {"max_tokens": 8, "stream": generator.random() < 0.5, "n": generator.choice([1, 1, 2]), "logprobs": 2}
        kind = generator.choices(["whole", "leaves", "bad", "large", "fails"], [70, 15, 7, 3, 5])[0]
        body |= {"fails": {"cell": "outside_methods.Quoting@48"}, "leaves": {"max_tokens": 400}}.get(kind, {})
        content = {"bad": json.dumps(body).encode()[:-7], "large": b" " * 9001}.get(kind, body)
        with contextlib.closing(server.send(COMPLETIONS, content)) as connection:
            if kind == "leaves":
                if body["stream"]:
                    connection.getresponse().close()
                return kind, None
            reply = connection.getresponse()
            text = reply.read().decode()
        if reply.status == 200:
            events = servers.events_of(text) if body["stream"] else [json.loads(text)]
            assert "error" not in events[-1], (cell, events[-1])
            choices = [choice for event in events for choice in event["choices"]]
            assert sum(bool(choice["finish_reason"]) for choice in choices) == body["n"]
            texts[cell, document, end].add("".join(choice["text"] for choice in choices if choice["index"] == 0))
        return kind, reply.status

    with servers.as_process(tmp_path / "log", f"model.path={tiny_model()}", overrides, *limits) as server:
        outcomes, memory = collections.Counter(), []
        for first in range(0, 2000, 400):
            with ThreadPoolExecutor(32) as threads:
                outcomes.update(threads.map(functools.partial(ask, server), range(first, first + 400)))
            server.until("kvc_queue_places", 0)
            memory.append(psutil.Process(server.process.pid).memory_info().rss >> 20)
            print(f"\n{memory[-1]} MiB after {dict(outcomes)}", flush=True)
        expected = {"whole": 200, "bad": 400, "large": 413, "fails": 500, "leaves": None}
        assert all(status in (expected[kind], 429) for kind, status in outcomes)
        assert outcomes["whole", 200] > 500 and outcomes["whole", 429] > 0
        assert all(len(found) == 1 for found in texts.values())
        assert server.metric("kvc_cached_tokens_total") > 0 and server.metric("kvc_requests_total", outcome="left") > 0
        server.complete(prompt=tiny.prompt(1020), max_tokens=2)  # needs every block, those of kept contexts too
        for name in ("kvc_pool_used_bytes", "kvc_kept_contexts", "kvc_answers_waiting", "kvc_answers_running"):
            assert server.metric(name) == 0
        assert memory[-1] - memory[1] <= 16
        server.process.send_signal(signal.SIGTERM)
        assert server.process.wait(60) == 0 and "Traceback" not in (tmp_path / "log").read_text()

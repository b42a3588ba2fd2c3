"""`kvc lm-eval` against lm-eval's own model `hf`, and under a method against the dense oracle."""

import json
import random
import shutil
import sys
import tomllib
from functools import partial, partialmethod
from importlib import metadata

import pytest
import torch
import yaml

import kvc
import kvc_baselines

import tiny
from support import ROOT, WORDS, write_lines

pytest.importorskip("lm_eval")
from lm_eval.api.instance import Instance
from lm_eval.evaluator import simple_evaluate
from lm_eval.models.huggingface import HFLM
from lm_eval.tasks import TaskManager

from kvc_eval.lm_harness.model import KVCModel

TEMPLATE = (
    "<s>{% for m in messages %}{% if m.role == 'system' %}{{ raise_exception('no system') }}{% endif %}"
    "{{ m.role }}: {{ m.content }}<turn>{% endfor %}{% if add_generation_prompt %}assistant:{% endif %}"
)
TASKS = {
    "likelihood": {"output_type": "loglikelihood", "doc_to_target": " {{answer}}", "metric": "perplexity"},
    "choice": {"output_type": "multiple_choice", "doc_to_choice": "options", "doc_to_target": "right", "metric": "acc"},
    "generation": {
        "output_type": "generate_until",
        "doc_to_target": "answer",
        "generation_kwargs": {"until": ["zz", "A"], "max_gen_toks": 12},
        "metric": "exact_match",
    },
    "rolling": {"output_type": "loglikelihood_rolling", "doc_to_target": "text", "metric": "bits_per_byte"},
}


def text(seed, words):
    return " ".join(random.Random(seed).choices(WORDS, k=words))


def requests(*arguments):
    return [Instance("loglikelihood", {}, each, index) for index, each in enumerate(arguments)]


@pytest.fixture(scope="module")
def model(tiny_model, tmp_path_factory):
    """Its 128 positions are fewer than the longer records have."""
    folder = shutil.copytree(tiny_model(max_position_embeddings=128), tmp_path_factory.mktemp("chat") / "model")
    (folder / "chat_template.jinja").write_text(TEMPLATE)
    return folder


@pytest.fixture(scope="module")
def tasks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tasks")
    rows = [
        {"text": text(n, 3 + 7 * n), "answer": WORDS[n], "options": ["a", "b", *WORDS[n : n + 2]], "right": n % 4}
        for n in range(6)
    ]
    data = {
        "dataset_path": "json",
        "dataset_kwargs": {"data_files": {"test": str(write_lines(folder / "r.jsonl", rows))}},
    }
    data["dataset_kwargs"]["cache_dir"] = str(folder / "cache")
    for name, task in TASKS.items():
        own = {key: value for key, value in task.items() if key != "metric"}
        own |= {"task": name, "test_split": "test", "doc_to_text": "text", "metric_list": [{"metric": task["metric"]}]}
        (folder / f"{name}.yaml").write_text(yaml.safe_dump(data | own))
    return folder


@pytest.fixture
def lm_eval(kvc_terminal, model, tasks, tmp_path_factory, monkeypatch):
    monkeypatch.setattr(sys, "argv", sys.argv)
    monkeypatch.setenv("TOKENIZERS_PARALLELISM", "false")
    # Indexing its 14,000 tasks and drawing 100,000 resamples would take most of the time.
    monkeypatch.setattr(TaskManager, "__init__", partialmethod(TaskManager.__init__, include_defaults=False))
    monkeypatch.setattr("lm_eval.simple_evaluate", partial(simple_evaluate, bootstrap_iters=0), raising=False)

    def run(name, arguments="", *flags, names=TASKS, fails=False):
        out = tmp_path_factory.mktemp("out")
        said = kvc_terminal(
            "lm-eval", "--model", name, "--model_args", f"pretrained={model},dtype=float32,{arguments}",
            "--tasks", ",".join(str(tasks / f"{task}.yaml") for task in names), "--output_path", out, "--log_samples",
            *flags, fails=fails,
        )  # fmt: skip
        if fails:
            return said
        [results] = [json.loads(path.read_text()) for path in out.rglob("results_*.json")]
        lines = (line for path in sorted(out.rglob("samples_*.jsonl")) for line in path.read_text().split("\n") if line)
        return results, list(flat(json.loads(line)["resps"] for line in lines)), said

    return run


def flat(nested):
    for part in nested:
        if isinstance(part, list):
            yield from flat(part)
        else:
            try:
                yield float(part)
            except ValueError:
                yield part


@pytest.mark.parametrize(
    ("arguments", "flags"),
    [
        ("", []),
        ("max_length=90,add_bos_token=False", ["--batch_size", "3"]),
        ("", ["--apply_chat_template", "--num_fewshot", "1", "--system_instruction", "Answer."]),
    ],
)
def test_the_full_cache_gives_the_figures_of_the_model_hf(lm_eval, arguments, flags):
    (theirs, their_answers, _), (ours, our_answers, said) = (lm_eval(name, arguments, *flags) for name in ("hf", "kvc"))
    assert len(our_answers) == 6 * (2 + 8 + 1 + 1)
    assert our_answers == [a if isinstance(a, str) else pytest.approx(a, rel=1e-4) for a in their_answers]
    for name, task in TASKS.items():
        figure = f"{task['metric']},none"
        assert ours["results"][name][figure] == pytest.approx(theirs["results"][name][figure], rel=1e-3)
    assert "lose the beginning of their context" in said and ours["config"]["kvc"]["requests_cut"]


def test_a_file_of_ones_own_runs_and_a_cache_serves_one_cell(lm_eval, tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT / "examples")
    cached, mine = ["--use_cache", tmp_path / "cache"], "method=key_norm.KeyNorm(window=4,codec=int4.Int4),cache_size="
    first, answers, _ = lm_eval("kvc", f"{mine}16", *cached, names=["choice"])
    again, same, _ = lm_eval("kvc", f"{mine}16", *cached, names=["choice"])
    assert answers == same and [r["config"]["kvc"]["requests"] for r in (first, again)] == [24, 0]
    assert first["config"]["kvc"]["settings"]["codec"] == {"_target_": "int4.Int4"}
    assert "Name a new file" in lm_eval("kvc", f"{mine}32", *cached, names=["choice"], fails=True)


def sinks_and_latest(reference, context, continuation, kept):
    """StreamingLLM in transformers' own attention: the context's last token, and all after it, miss the evicted."""
    ids, length = torch.tensor([context + continuation]), len(context) - 1
    sees = torch.ones(ids.shape[1], ids.shape[1]).tril().bool()
    sees[length:, 4 : max(length - kept + 4, 4)] = False
    with torch.no_grad():
        logits = reference(ids, attention_mask=torch.where(sees, 0.0, -torch.inf)[None, None]).logits
    return logits[0, length:-1].log_softmax(-1)


def test_every_token_comes_from_one_compressed_cache_for_all_options(tiny_model):
    lm, reference = KVCModel(tiny_model(), "streaming-llm", cache_size=16), tiny.model()
    pairs = [(text(n, 12), option) for n in range(3) for option in ("a", "b", " river")] + [("tiny", "a")]
    for (context, option), (found, _) in zip(pairs, lm.loglikelihood(requests(*pairs)), strict=True):
        context, option = lm.tok_encode(context), lm.tok_encode(option, False)
        expected, whole = (sinks_and_latest(reference, context, option, kept) for kept in (16, 1000))
        assert found == pytest.approx(float(expected[range(len(option)), option].sum()), abs=1e-3)
        assert len(context) < 16 or not torch.allclose(expected[0], whole[0], atol=0.1)
    assert lm.llm.counters.prefills == 4 and lm.llm.used_bytes == 0
    assert lm.get_model_info()["kvc"]["requests_uncompressed"] == 1

    context, answer = lm.tok_encode(text(0, 12)), []
    for _ in range(6):
        answer.append(int(sinks_and_latest(reference, context, [*answer, 0], 16)[-1].argmax()))
    [generated] = lm.generate_until(requests((text(0, 12), {"until": [], "max_gen_toks": 6})))
    assert generated == lm.tokenizer.decode(answer, skip_special_tokens=True)
    scored = lm._loglikelihood_tokens([(None, context, answer), (None, context, [*answer[:-1], answer[-1] ^ 1])])
    assert [is_greedy for _, is_greedy in scored] == [True, False]


def test_whole_texts_need_a_stride_under_a_method(tiny_model):
    asked, settings = requests((text(0, 20),), ("",)), {"cache_size": 16, "max_length": 64}
    with pytest.raises(kvc.KVCError, match="Add rolling_stride=N"):
        KVCModel(tiny_model(), "streaming-llm", **settings).loglikelihood_rolling(asked)
    lm, expected = KVCModel(tiny_model(), "streaming-llm", rolling_stride=24, **settings), 0.0
    ids = [256, *lm.tok_encode(text(0, 20))]
    for start in range(1, len(ids), 24):
        scored = ids[start : start + 24]
        context = ids[:start][-(65 - len(scored)) :]
        expected += float(sinks_and_latest(tiny.model(), context, scored, 16)[range(len(scored)), scored].sum())
    assert lm.loglikelihood_rolling(asked)[0] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    "method",
    [
        None,
        kvc_baselines.SnapKV(cache_size=48),
        kvc.KVCompress(cache_size=32, key_bits=8, value_bits=4),
        kvc_baselines.RKV(cache_size=32, compress_every=4),
        kvc_baselines.Quest(cache_size=32),
        kvc_baselines.KVzip(evicted_share=0.5, codec=kvc_baselines.FP8()),
    ],
    ids=lambda method: type(method).__name__,
)
def test_answers_do_not_depend_on_the_batch_or_the_pool(tiny_model, method):
    pairs = requests(*((text(n, 10 + n), option) for n in range(8) for option in (" salt", " winter night")))
    prompts = requests(*((text(n, 10 + n), {"until": [], "max_gen_toks": 8}) for n in range(8)))
    roomy, tight = (KVCModel(tiny_model(), method, cache_tokens=tokens) for tokens in (None, 640))
    assert list(flat(map(list, roomy.loglikelihood(pairs)))) == pytest.approx(
        list(flat(map(list, tight.loglikelihood(pairs)))), abs=1e-3
    )
    assert roomy.llm.counters.prefills == tight.llm.counters.prefills == 8
    roomy.llm.counters.max_batch = 0
    assert roomy.generate_until(prompts) == tight.generate_until(prompts) and roomy.llm.counters.max_batch == 8


@pytest.mark.parametrize("family", ["gpt2", "gemma3_text"])
def test_a_context_is_cut_to_the_last_position_of_the_model(tiny_model, family):
    folder = tiny_model(family, **{"n_positions" if family == "gpt2" else "max_position_embeddings": 64})
    pairs = requests((text(0, 30), " salt"), (text(0, 30), "a"), ("", "river"))
    theirs = list(flat(map(list, HFLM(str(folder), device="cpu").loglikelihood(pairs))))
    for lm in (KVCModel(folder), KVCModel(folder, "keydiff", cache_size=64)):
        assert list(flat(map(list, lm.loglikelihood(pairs)))) == pytest.approx(theirs, abs=1e-3)
    assert len(KVCModel(folder, "keydiff", cache_size=16).loglikelihood(pairs)) == 3


def test_repeats_are_different_draws_and_a_setting_that_we_lack_is_refused(tiny_model):
    lm = KVCModel(tiny_model(), "keydiff", cache_size=16)
    settings = {"until": [], "max_gen_toks": 8, "temperature": 1.5, "num_beams": 1}
    assert len(set(lm.generate_until(requests(*[(text(0, 9), settings)] * 3)))) == 3 and lm.llm.counters.prefills == 1
    with pytest.raises(kvc.KVCError, match="--gen_kwargs num_beams=1"):
        lm.generate_until(requests(("a", settings | {"num_beams": 4})))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "snapkv"}, "needs a budget"),
        ({"cache_size": 64}, "no method"),
        ({"method": "snapkv", "cache_size": 64, "evicted_share": 0.5}, "one budget"),
        ({"method": "snapkv", "cach_size": 64}, "Did you mean cache_size"),
        ({"max_length": 2000}, "the model's context is 1,024"),
    ],
)
def test_a_mistake_is_refused_with_its_remedy(tiny_model, arguments, message):
    with pytest.raises(kvc.KVCError, match=message):
        KVCModel(tiny_model(), **arguments)


def test_the_entry_point_names_the_model():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["entry-points"]["lm_eval.models"]
    assert metadata.EntryPoint("kvc", declared["kvc"], "lm_eval.models").load() is KVCModel


@pytest.mark.slow
@pytest.mark.usefixtures("lm_eval")
def test_the_model_is_ours_unless_another_is_named(kvc_terminal, model, tasks):
    arguments = "--tasks", tasks / f"{next(iter(TASKS))}.yaml", f"--model_args=pretrained={model},method=snapkv"
    assert "snapkv needs a budget" in kvc_terminal("lm-eval", *arguments, fails=True)

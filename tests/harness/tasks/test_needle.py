"""The needle's depths and lengths, in a user's own filler."""

import re

import pytest

from kvc_eval.config import DataConfig, RunConfig
from kvc_eval.running.resuming import revision_in_key
from kvc_eval.store.identity import RunInfo
from kvc_eval.tasks.chat import Chat
from kvc_eval.tasks.needle import Needle
from kvc_eval.tasks.task import Revision, Setup

import tiny
from support import manifests

PROSE = "The tide comes in.\nGulls fly low! Are the nets dry? "
FILLERS = {
    "log lines": "".join(f"12:00:{n:02} INFO worker {n} ready\n" for n in range(18)),
    "a long log": "".join(f"{n} GET /index 200\n" for n in range(5000)),
    "Chinese": "今天下雨。我们在家里看书，晚上一起做饭。" * 10,
    "no breaks": "acgt" * 7,
    "two scripts": "so the river " * 25 + "城市" * 300,
    "uneven sentences": "Yes. " * 30 + "and so on " * 50 + "it ends.",
    "prose": PROSE,
}


def needles(tmp_path, filler, tokenizer):
    (tmp_path / "hay.txt").write_text(filler, encoding="utf-8")
    data = DataConfig("needle", str(tmp_path / "hay.txt"), lengths=[1000], depths=[0, 25, 50, 75, 100])
    setup = Setup(tokenizer, 1024, Chat(tokenizer), lambda topic, text: None)
    return Needle(RunConfig(data=data, limit=2)).load(setup)["needle"]


@pytest.fixture(scope="module")
def tokenizers():
    return tiny.tokenizer(), tiny.sentencepiece_tokenizer()[0]


@pytest.mark.parametrize("filler", FILLERS)
def test_depths_and_lengths_are_as_stated_in_any_text(filler, tokenizers, tmp_path):
    for tokenizer in tokenizers:
        for record in needles(tmp_path, FILLERS[filler], tokenizer):
            hay = record.context.partition("\n\n")[2]
            before, after = (len(tokenizer.tokenize(part)) for part in re.split(r"The secret number.*?\d{7}\.", hay))
            prompt = Chat(tokenizer).wrap(record.context + record.input + record.answer_prefix)
            assert 100 * before / (before + after) == pytest.approx(float(record.groups["depth"]), abs=4)
            assert 950 <= len(tokenizer(prompt)["input_ids"]) + record.max_new_tokens <= 1000


def test_prose_keeps_whole_sentences_and_a_log_whole_words(tokenizers, tmp_path):
    sentence = r"The tide comes in\.|Gulls fly low!|Are the nets dry\?|The secret number of \w+ is \d+\."
    for record in needles(tmp_path, PROSE, tokenizers[0]):
        assert re.fullmatch(rf"(({sentence}) )+", record.context.partition("\n\n")[2] + " ")
    for record in needles(tmp_path, FILLERS["log lines"], tokenizers[0])[2:-2]:
        assert re.search(r"(:\d\d|INFO|worker|\d|ready)\sThe secret", record.context)


def test_the_key_changes_only_where_a_prompt_does(kvc_terminal, tiny_model, tmp_path):
    def run(filler, *overrides):
        (tmp_path / "hay.txt").write_text(filler)
        job = f"model.path={tiny_model()}", "data=needle", f"data.path={tmp_path}/hay.txt", "data.lengths=[700]"
        job += "methods=[full]", "limit=1", "new_tokens=1", f"results_dir={tmp_path}/r"
        return kvc_terminal("run", *job, *overrides)

    assert "in whole sentences" in run(PROSE, "data.depths=[50]")
    assert [manifest["run"]["settings"].get("haystack") for manifest in manifests(tmp_path / "r")] == [None]
    whole = "x" * 500 + "."  # one sentence that fills the prompt, so only its two ends are right
    shown = run(whole, "data.depths=[0,50]")
    assert "starts afresh, because the needle's depth" in shown and "lengths in tokens" in shown


def test_a_part_of_a_revised_run_goes_on_under_its_key(tmp_path):
    run, unchanged = RunInfo({"data": "mine"}, "model"), Revision("haystack", "by tokens", "")
    assert not revision_in_key(unchanged, run, [], tmp_path)
    RunInfo(run.settings | {"haystack": "by tokens"}, "model").folders(tmp_path)[0].mkdir()
    assert [correction.name for correction in revision_in_key(unchanged, run, [], tmp_path)] == ["haystack"]

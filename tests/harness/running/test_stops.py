"""Where answers end, and which sample they are, whatever was shared or resumed."""

import random

import pytest

import kvc
from kvc_eval.running.overrides import as_typed
from kvc_eval.tasks.chat import Chat
from kvc_eval.tasks.stops import StopRule, stop_strings

import tiny
from support import manifests, stored_lines, write_lines

RECORDS = [{"context": "The goat is Boris. " * 4, "question": f"Who is {n}?", "answer": "Boris"} for n in range(3)]


@pytest.fixture
def custom(kvc_terminal, tiny_model, tmp_path):
    job = f"model.path={tiny_model()}", "data=custom", f"data.path={write_lines(tmp_path / 'a.jsonl', RECORDS)}"
    job += "methods=[full]", "new_tokens=12", f"results_dir={tmp_path / 'r'}"
    return lambda *overrides: kvc_terminal("run", *job, *overrides)


@pytest.mark.parametrize(
    ("typed", "stops"),
    [
        (r"[\n,Q:]", ["\n", "Q:"]),
        (r"""["\n\n", ', ',"it's"]""", ["\n\n", ", ", "it's"]),
        ("[###,1.50,问：,<|end|>,null]", ["###", "1.50", "<|end|>", "null", "问："]),
        ("Q: ", ["Q: "]),
        ("\n", ["\n"]),
        (r"[\\text]", [r"\text"]),
        ("[]", []),
    ],
)
def test_stop_strings_are_taken_as_typed(typed, stops):
    from hydra.core.override_parser.overrides_parser import OverridesParser

    once = as_typed(f"data.stop={typed}", sweeping=False)
    assert stop_strings(OverridesParser.create().parse_override(once).value()) == stops
    assert as_typed(once, sweeping=False) == once, "`kvc status` prints it to be run again"


@pytest.mark.parametrize("pieces", [False, True])
def test_an_answer_ends_on_the_token_that_completes_a_stop_string(pieces):
    tokenizer = tiny.sentencepiece_tokenizer()[0] if pieces else tiny.tokenizer()

    def decode(token_ids):
        return kvc.decode_tokens(tokenizer, token_ids)

    for seed, stop in enumerate(["ive", "ne ri", "\n", "城\n", "市城", "(x)="] * 3):
        words = random.Random(seed).choices(["river", " stone", " ", "(x)", "=", "城", "市", "\n"], k=30)
        ids = tokenizer("市" * 9 + "".join(words) + f" stone river{stop}so", add_special_tokens=False)["input_ids"]
        ends, rule = range(1, len(ids) + 1), StopRule([stop], decode, decode)
        assert next(n for n in ends if rule(ids[:n])) == next(n for n in ends if stop in decode(ids[:n]))


def test_a_stop_string_among_the_thoughts_ends_nothing():
    tokenizer = tiny.tokenizer()
    ids = tokenizer("<think>a\nb</think>\n\nyes\nno", add_special_tokens=False)["input_ids"]
    rule = StopRule(["\n"], tokenizer.decode, lambda ids: Chat(tokenizer).split_answer(ids, tokenizer.decode, True)[1])
    assert [tokenizer.decode(ids[:n])[-4:] for n in range(1, len(ids) + 1) if rule(ids[:n])] == ["yes\n"]


def test_a_run_with_stop_strings_is_cut_and_has_a_key_of_its_own(custom, tiny_model, tmp_path):
    assert "stops at" not in custom()
    free = {row["_id"]: row for row in stored_lines(tmp_path / "r")}
    pairs = (row["pred"][at : at + 2] for row in free.values() for at in range(1, 8))
    stop = next(pair for pair in pairs if pair.isascii() and not set(pair) & set("\\'$"))
    shown = custom(f"data.stop=['{stop}',never]")
    assert "Computed 3 predictions from 1 prefill" in shown and "stops at" in shown and "no effect" not in shown
    assert sorted("stop" in manifest["run"]["settings"] for manifest in manifests(tmp_path / "r")) == [False, True]
    [cut] = [folder for folder in (tmp_path / "r").iterdir() if "stop" in manifests(folder)[0]["run"]["settings"]]
    for row in stored_lines(cut):
        whole = free[row["_id"]]
        assert row["pred"] == whole["pred"].partition(stop)[0]
        if stop in whole["pred"]:
            assert row["new_tokens"] < whole["new_tokens"] and not row["cut_off"]


def test_stop_strings_have_one_order_and_none_is_empty():
    assert stop_strings(["b", "a", "b"]) == ["a", "b"]
    with pytest.raises(kvc.KVCError, match="empty string"):
        stop_strings(["a", ""])


def test_requests_that_share_a_prefill_keep_their_own_stop_rules(tiny_model):
    llm, prompt, methods = kvc.LLM(tiny_model(), device="cpu"), tiny.prompt(60), [None, kvc.KVCompress(cache_size=32)]
    [[free]] = tiny.answers(llm, [kvc.Request(prompt, max_new_tokens=6)])
    first, third, decode = free.token_ids[0], free.token_ids[2], lambda ids: "".join(f"<{i}>" for i in ids)
    rules = [
        {"stop_token_ids": [third], "stop_at_first_token": False},
        {"stop_token_ids": [first], "stop_at_first_token": False},
        {"stop_token_ids": [first]},
        {},
        {"stop_when": StopRule([decode(free.token_ids[:2])], decode, decode)},
        {"stop_when": StopRule([decode(free.token_ids[2:4])], decode, decode)},
    ]

    def answers(key):
        requests = [kvc.Request(prompt, methods, 6, shares_prefill=key, **rule) for rule in rules]
        return [[output.token_ids for output in outputs] for outputs in tiny.answers(llm, requests)]

    alone = answers(None)
    assert [len(full) for full, _ in alone] == [3, 6, 1, 6, 2, 4] and alone[1][0][0] != first
    assert answers("text") == alone


def test_a_sample_that_was_preempted_keeps_its_number_and_its_draws(tiny_model):
    warm = kvc.Sampling(temperature=1.5, seed=3)
    requests = [kvc.Request(tiny.prompt(20, seed), [None], 40, sampling=warm, samples=3) for seed in range(2)]
    roomy, tight = (kvc.LLM(tiny_model(), device="cpu", cache_tokens=n, preempt=True) for n in (1024, 160))
    expected, found = (
        [[(output.sample, output.token_ids) for output in outputs] for outputs in tiny.answers(llm, requests)]
        for llm in (roomy, tight)
    )
    assert found == expected and [sample for sample, _ in found[0]] == [0, 1, 2] and tight.counters.preemptions > 1

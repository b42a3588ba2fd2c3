"""Data and predictions as people save them."""

import json
import tracemalloc
import zipfile

import pytest

from kvc import KVCError
from kvc_eval.io.jsonfiles import MAX_RECORD_CHARACTERS
from kvc_eval.tasks.longbench.data import load_records
from kvc_eval.tasks.longbench.subsets import NAMES

from support import made_up_record, write_lines

ROWS = [made_up_record("hotpotqa", index) | {"pred": f"river\u2028stone é {index}"} for index in range(3)]
ROWS[1]["context"] += " before\u2028after\u0085"
ROWS[2]["pred"] = ROWS[2]["answers"][0]


def lines(rows=ROWS, end="\n"):
    return "".join(json.dumps(row, ensure_ascii=False) + end for row in rows)


FORMS = {
    "byte-order mark": lines().encode("utf-8-sig"),
    "joined files with marks": b"".join(lines([row]).encode("utf-8-sig") for row in ROWS),
    "UTF-16": lines().encode("utf-16"),
    "UTF-16 big-endian without a mark": lines().encode("utf-16-be"),
    "CRLF": lines(end="\r\n").encode(),
    "CR": lines(end="\r").encode(),
    "blank lines": ("\n" + lines(end="\n \n\n")).encode(),
    "no final newline": lines().rstrip().encode(),
    "array": json.dumps(ROWS, indent=2).encode(),
    "indented objects": "\n".join(json.dumps(row, indent=4) for row in ROWS).encode(),
    "other letter case": lines([{key.upper(): value for key, value in row.items()} for row in ROWS]).encode(),
    "extra fields": lines([row | {"note": {"by": ["me"]}} for row in ROWS]).encode(),
    "one answer": lines([row | {"answers": row["answers"][0]} for row in ROWS]).encode(),
    "length as text": lines([row | {"length": str(row["length"])} for row in ROWS]).encode(),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("chunk", [7, 1 << 20])
def test_each_form_reads_the_same(tmp_path, kvc_command, form, chunk, monkeypatch):
    monkeypatch.setattr("kvc_eval.io.jsonfiles._CHUNK", chunk)
    plain, odd = write_lines(tmp_path / "plain/hotpotqa.jsonl", ROWS).parent, tmp_path / "my résults [v2] (new)"
    odd.mkdir()
    (odd / "HotpotQA.JSONL").write_bytes(FORMS[form])
    records = load_records(odd, "hotpotqa", None)
    assert records == load_records(plain, "hotpotqa", None)
    assert [(r.context, r.reference.answers, r.reference.length) for r in records] == [
        (r["context"], r["answers"], r["length"]) for r in ROWS
    ]
    assert kvc_command("score", odd, "--json") == kvc_command("score", plain, "--json")


def second(text):
    return (lines(ROWS[:1]) + text + "\n" + lines(ROWS[2:])).encode()


BROKEN = {
    "not valid JSON": second('{"context": "cut'),
    "not utf-8": lines(ROWS[:1]).encode() + '{"context": "café"}'.encode("cp1252"),
    "must be a JSON object": second("[1]"),
    "'answers' is missing": second('{"context": "", "input": "", "pred": ""}'),
    "stands twice, with different values": second('{"answers": ["a"], "Answers": ["b"]}'),
    "must be text": second(json.dumps(ROWS[1] | {"answers": [8.0]})),
    "a list that was saved as text": second(json.dumps(ROWS[1] | {"answers": "['a', 'b']"})),
    "whole number": second(json.dumps(ROWS[1] | {"length": "1,234"})),
    "_id 'hotpotqa-0'": second(json.dumps(ROWS[0])),
    "nested more than 32": second('{"a": ' + "[" * 40 + "]" * 40 + "}"),
    "nested more than": second('{"a": ' + "[" * 200_000),
    "too many digits": second('{"length": ' + "1" * 5000 + "}"),
    "cut off": ("[" + lines(ROWS[:1], ",\n") + lines(ROWS[1:2], "")).encode(),
}


@pytest.mark.parametrize("cause", BROKEN)
def test_broken_files_name_file_line_and_cause(tmp_path, kvc_command, cause):
    (tmp_path / "hotpotqa.jsonl").write_bytes(BROKEN[cause])
    with pytest.raises(KVCError) as raised:
        load_records(tmp_path, "hotpotqa", None)
    for message in (str(raised.value), kvc_command("score", tmp_path, fails=True)):
        assert "hotpotqa.jsonl, line 2" in message and cause in message


def test_a_subset_in_two_files_is_ambiguous(tmp_path, kvc_command):
    write_lines(tmp_path / "hotpotqa.jsonl", ROWS), write_lines(tmp_path / "hotpotqa.json", ROWS)
    with pytest.raises(KVCError, match="twice"):
        load_records(tmp_path, "hotpotqa", None)
    assert "twice" in kvc_command("score", tmp_path, fails=True)


def test_zips_and_saved_sets_give_the_same_records(tmp_path):
    import datasets

    expected = load_records(write_lines(tmp_path / "plain/hotpotqa.jsonl", ROWS).parent, "hotpotqa", 2)
    with zipfile.ZipFile(tmp_path / "data.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data/hotpotqa.jsonl", lines())
        archive.writestr("__MACOSX/data/._hotpotqa.jsonl", b"\0\5")
    saved = datasets.Dataset.from_list([row | {"dataset": "hotpotqa"} for row in ROWS])
    datasets.DatasetDict(test=saved).save_to_disk(tmp_path / "each/hotpotqa")
    datasets.concatenate_datasets([saved.map(lambda _: {"dataset": "lcc"}), saved]).save_to_disk(tmp_path / "mixed")
    before = sorted(tmp_path.rglob("*"))
    for name in ("data.zip", "each", "each/hotpotqa", "mixed", "plain/hotpotqa.jsonl"):
        assert load_records(tmp_path / name, "hotpotqa", 2) == expected, name
    assert sorted(tmp_path.rglob("*")) == before, "nothing is unpacked"

    (tmp_path / "data.zip").write_bytes((tmp_path / "data.zip").read_bytes()[:200])
    with pytest.raises(KVCError, match="readable zip"):
        load_records(tmp_path / "data.zip", "hotpotqa", None)


def test_a_huge_record_is_refused_without_reading_it_all(tmp_path):
    with (
        zipfile.ZipFile(tmp_path / "data.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("lcc.jsonl", "w") as member,
    ):
        member.write(b'{"context": "')
        for _ in range(16):
            member.write(b"a" * MAX_RECORD_CHARACTERS)
    tracemalloc.start()
    with pytest.raises(KVCError, match="line 1: the record is over 16,000,000 characters"):
        load_records(tmp_path / "data.zip", "lcc", None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * MAX_RECORD_CHARACTERS


def test_real_records_of_every_subset_load(shared):
    files = [path for path in (shared / "longbench").glob("*.jsonl") if path.stem in NAMES]
    assert files
    for path in files:
        expected = [json.loads(line)["context"] for line in path.read_bytes().splitlines()]
        assert [record.context for record in load_records(path.parent, path.stem, None)] == expected

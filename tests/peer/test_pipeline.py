import shutil

import pytest

from support import stored_lines, write_lines

CONTEXT = "The lighthouse on Gull Rock was built in 1874. Its keeper, Ann Reed, kept bees and a grey goat. ##"
RECORDS = [
    {"context": CONTEXT, "question": " Who kept it?", "answer": "Ann", "max_new_tokens": 9},
    {
        "context": CONTEXT,
        "question": "\nWhen was it built?",
        "answer_prefix": "In",
        "answer": "1874",
        "max_new_tokens": 9,
    },
    {"context": "  Snow is white.\n", "question": "", "answer": "white", "max_new_tokens": 5},
]


@pytest.mark.parametrize("templated", [True, False])
@pytest.mark.parametrize("real", [False, True], ids=["tiny", "smollm2"])
def test_custom_data_gives_the_text_of_kvpress(real, templated, request, pipeline, tiny_model, kvc_command, tmp_path):
    folder = request.getfixturevalue("smollm2") if real else tiny_model()
    if not templated:
        import transformers

        folder = shutil.copytree(folder, tmp_path / "model", ignore=shutil.ignore_patterns("chat_template*"))
        tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
        tokenizer.chat_template = None
        tokenizer.save_pretrained(folder)
    data = write_lines(tmp_path / "mine.jsonl", RECORDS)
    kvc_command(
        "run", f"model.path={folder}", "data=custom", f"data.path={data}", "methods=[full]", f"results_dir={tmp_path}/r"
    )

    theirs = pipeline(folder)
    assert bool(theirs.tokenizer.chat_template) == templated
    asked = ({name: value for name, value in record.items() if name not in ("answer", "context")} for record in RECORDS)
    expected = [theirs(record["context"], **options)["answer"] for record, options in zip(RECORDS, asked, strict=True)]
    assert [row["pred"] for row in sorted(stored_lines(tmp_path / "r"), key=lambda row: row["index"])] == expected

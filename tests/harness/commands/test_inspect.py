import numpy as np

from kvc_eval.report.page.inspection import InspectedCell, inspection_page

import browser
from support import stored_lines, write_lines

CONTEXT = "<script>document.title='ran'</script> </p></i> & 字 " + "plain words. " * 20


def test_the_page_shades_what_was_kept_and_text_stays_text(kvc_terminal, tiny_model, tmp_path):
    records = [{"context": text, "question": "<b>q", "answer": "<u>a"} for text in ("first", CONTEXT)]
    job = f"model.path={tiny_model()}", "data=custom", f"data.path={write_lines(tmp_path / 'a.jsonl', records)}"
    job += "methods=[full,streaming-llm,kvzip]", "cache_sizes=[30]", "new_tokens=4", f"results_dir={tmp_path}/r"
    kvc_terminal("inspect", *job, "record=1", "--out", tmp_path / "one.html")
    kvc_terminal("inspect", *job, "record=1", f"out={tmp_path}/two.html")
    assert (tmp_path / "one.html").read_bytes() == (tmp_path / "two.html").read_bytes() and not (
        tmp_path / "r"
    ).exists()
    assert "not among the 2 records" in kvc_terminal("inspect", *job, "record=2", fails=True)

    texts = "[...doc.querySelectorAll('{}')].map(e => e.textContent)".format
    first = ".passage > :first-child .prompt"
    probe = f"""[{browser.CUT_OFF}, doc.scripts.length, {texts(first)}.join(''), {texts(first + " .s8")}.join(''),
        {texts(".answer")}, {texts(".heads i")},
        doc.querySelectorAll('.passage > :last-child :is(.s3, .s4, .s6)').length]"""
    kvc_terminal("run", *job)
    stored = {row["method"]: row["pred"] for row in stored_lines(tmp_path / "r") if row["index"] == 1}
    for cut_off, scripts, prompt, kept, answers, counts, partly in browser.evaluate(
        tmp_path / "one.html", probe, tmp_path, (1280, 375)
    ):
        assert (cut_off, scripts, prompt, kept) == (0, 0, f"<s>user: {CONTEXT}", f"<s>use{CONTEXT[-26:]}")
        printable = [
            [c for c in text if c.isprintable()]
            for text in (*answers, *map(stored.get, ("full", "streaming-llm", "kvzip")))
        ]
        assert printable[:3] == printable[3:] and partly > 0
        assert counts[:6] == ["30"] * 6 and sum(map(int, counts[6:])) == 180 and len(set(counts[6:])) > 1


def test_the_page_of_32000_tokens_stays_small():
    generator = np.random.default_rng(0)
    cells = [InspectedCell("m", "a", "", generator.random(32000), generator.integers(1, 99, (32, 8))) for _ in range(4)]
    assert 1e6 < len(inspection_page("t", "s", [" word"] * 32000, "", [], cells)) < 4e6

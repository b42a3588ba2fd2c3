"""Opens a page in Chromium, offline, and returns what a script finds there."""

import html
import json
import re
import shutil

import pytest

from support import run_process

FLAGS = "--headless", "--no-sandbox", "--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"


def evaluate(page, expression, folder, widths=(1280,)):
    """For each width. `expression` sees the page as `doc`, in a frame, as a window cannot be as narrow as a phone."""
    if not shutil.which("chromium"):
        pytest.skip("needs chromium")
    frames = "".join(
        f'<iframe src="{page.as_uri()}" width="{width}" height="800" frameborder="0"></iframe>' for width in widths
    )
    script = f"""<script>onload = () => {{
        const found = [...document.querySelectorAll('iframe')].map(frame => frame.contentDocument).map(doc => {{
            doc.querySelectorAll('details').forEach(details => details.open = true);
            return {expression};
        }});
        document.body.textContent = JSON.stringify(found);
    }}</script>"""
    (folder / "frames.html").write_text(f"<!doctype html><body>{frames}{script}</body>")
    options = "--allow-file-access-from-files", f"--user-data-dir={folder}/profile", "--dump-dom"
    dom = run_process("chromium", *FLAGS, *options, (folder / "frames.html").as_uri()).stdout
    return json.loads(html.unescape(re.search(r"<body>(.*)</body>", dom, re.DOTALL)[1]))


CUT_OFF = """[...doc.querySelectorAll('td, th, img, .text')].filter(e =>
    e.getBoundingClientRect().right > doc.documentElement.clientWidth + 1
    || e.scrollWidth > e.clientWidth + 1).length"""

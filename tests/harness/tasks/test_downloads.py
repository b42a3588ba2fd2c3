"""Downloads, against a small hub on loopback."""

import hashlib
import http.server
import io
import json
import re
import shutil
import threading
import zipfile

import pytest
from huggingface_hub import constants

from kvc_eval.tasks.longbench.templates import BUILTIN

from support import manifests, predictions, stored_notices

COMMIT = "c0ffee" + "0" * 34


class Hub(http.server.BaseHTTPRequestHandler):
    def do_HEAD(self):
        self.do_GET()

    def do_GET(self):
        self.server.requests.append(self.path)
        name = self.path.partition("?")[0].rpartition("/")[2]
        body, status, error = self.server.files.get(name), 200, None
        if "/gated/" in self.path:
            body, status, error = b"", 401, "GatedRepo"
        elif "/absent/" in self.path:
            body, status, error = b"", 404, "RepoNotFound"
        elif "/private/" in self.path:
            body, status, error = b"", 403, None
        elif "/resolve/unknown/" in self.path:
            body, status, error = b"", 404, "RevisionNotFound"
        elif body is None:
            body, status, error = b"", 404, "EntryNotFound"
        self.send_response(status)
        headers = {
            "Content-Length": len(body),
            "X-Repo-Commit": asked[0] if (asked := re.search("[0-9a-f]{40}", self.path)) else self.server.commit,
            "ETag": f'"{hashlib.sha1(body).hexdigest()}"',
            "X-Error-Code": error,
        }
        for header, value in headers.items():
            if value is not None:
                self.send_header(header, str(value))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body[: len(body) // 2] if name in self.server.cut_off else body)

    def log_message(self, *_):
        pass


@pytest.fixture
def hub(tiny_model, data, tmp_path, monkeypatch):
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Hub)
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as zipped:
        zipped.write(data / "lcc.jsonl", "data/lcc.jsonl")
    server.files = {path.name: path.read_bytes() for path in tiny_model().iterdir()}
    server.files |= {"data.zip": archive.getvalue(), "prompts.json": json.dumps(BUILTIN.texts).encode()}
    server.requests, server.cut_off, server.commit = [], set(), COMMIT
    threading.Thread(target=server.serve_forever, daemon=True).start()

    address = f"http://127.0.0.1:{server.server_port}"
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", address + "/{repo_id}/resolve/{revision}/{filename}")
    monkeypatch.setattr(constants, "ENDPOINT", address)
    monkeypatch.setattr("huggingface_hub.hf_api.api.endpoint", address)
    monkeypatch.setattr("time.sleep", lambda seconds: None)  # the hub's client waits between its retries
    sums = {name: hashlib.sha256(body).hexdigest() for name, body in server.files.items()}
    server.job = [
        "model.path=someone/tiny", "subsets=[lcc]", "max_new_tokens=3", f"results_dir={tmp_path}/results",
        f"data.revision={COMMIT}", f"data.sha256='{sums['data.zip']}'",
        f"data.prompts_url={address}/prompts.json", f"data.prompts_sha256='{sums['prompts.json']}'",
    ]  # fmt: skip
    yield server
    server.shutdown()
    server.server_close()


@pytest.mark.parametrize("told", [True, False], ids=["HF_HUB_OFFLINE", "no route"])
def test_after_fetch_a_run_works_offline(hub, kvc_command, tmp_path, monkeypatch, told):
    assert "4 records (LongBench v1)" in kvc_command("fetch", *hub.job)
    hub.shutdown()
    hub.server_close()
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", told)
    assert "Computed 8 predictions" in kvc_command("run", *hub.job)
    manifest = json.loads(next(tmp_path.rglob("*.manifest.json")).read_text())
    assert manifest["run"]["settings"]["model"] == f"someone/tiny@{COMMIT}"


@pytest.mark.parametrize("name", ["data.zip", "prompts.json", "model.safetensors"])
def test_a_cut_off_download_is_reported_and_then_made_again(hub, kvc_command, tmp_path, name):
    hub.cut_off = {name}
    assert "\n" not in kvc_command("run", *hub.job, fails=True)
    hub.cut_off = set()
    kvc_command("run", *hub.job)
    assert len(predictions(tmp_path / "results")) == 8


def test_a_damaged_copy_is_replaced_and_a_wrong_checksum_refused(hub, kvc_command, tmp_path):
    kvc_command("fetch", *hub.job)
    cached = next(tmp_path.glob("cache/datasets--*/snapshots/*/data.zip")).resolve()
    cached.chmod(0o644)
    cached.write_bytes(b"damaged")
    assert "4 records" in kvc_command("fetch", *hub.job)
    assert "wrong checksum" in kvc_command("fetch", *hub.job, "data.sha256=abc", fails=True)


def test_gated_missing_and_unreachable(hub, kvc_command, tiny_model, data):
    assert "is gated. Accept its terms" in kvc_command("run", *hub.job, "model.path=gated/model", fails=True)
    assert "neither a folder nor a model" in kvc_command("run", *hub.job, "model.path=absent/model", fails=True)
    hub.shutdown()
    hub.server_close()
    assert "kvc fetch" in kvc_command("run", *hub.job, fails=True)
    assert "set data.path" in kvc_command("run", *hub.job, f"model.path={tiny_model()}", fails=True)
    # Never a silent switch to the built-in templates.
    assert "data.prompts=builtin" in kvc_command(
        "run", *hub.job, f"model.path={tiny_model()}", f"data.path={data}", fails=True
    )


def test_a_run_stays_on_its_commit_when_the_hub_moves_on(hub, kvc_terminal, tmp_path):
    kvc_terminal("run", *hub.job, "shards=2", "shard=0")
    hub.commit = "d" * 40
    said = kvc_terminal("run", *hub.job)
    assert "Computed 4 predictions" in said and said.count(f"model.revision={hub.commit}") == 1
    assert {m["run"]["settings"]["model"] for m in manifests(tmp_path)} == {f"someone/tiny@{COMMIT}"}
    assert "moved on" in stored_notices(tmp_path)
    assert "Computed 8 predictions" in kvc_terminal("run", *hub.job, f"model.revision={hub.commit}")
    assert "Computed nothing" in kvc_terminal("run", *hub.job)


def test_a_token_without_access_is_not_a_network_fault(hub, kvc_terminal):
    for override in ("model.path=private/model", "data.repo=private/data"):
        said = kvc_terminal("run", *hub.job, override, fails=True)
        assert "token has no right to read private/" in said and "network" not in said


def test_a_wrong_tokenizer_revision_names_the_real_key(hub, kvc_terminal):
    named = "model.hub_id=someone/tiny", "protocol=paper", "model.paper.tokenizer_revision=unknown"
    said = kvc_terminal("run", *hub.job, *named, fails=True)
    assert "model.paper.tokenizer_revision" in said.partition("has no such revision")[2], said


def test_a_revision_that_looks_like_a_number_is_asked_for_as_typed(hub, kvc_terminal):
    kvc_terminal("fetch", *hub.job, "model.revision=1234e56")
    assert "/someone/tiny/resolve/1234e56/config.json" in hub.requests


def test_with_only_a_mirror_the_message_says_which_file_to_copy_and_where(hub, kvc_terminal, tmp_path):
    (tmp_path / "by-hand.json").write_bytes(hub.files.pop("prompts.json"))
    said = kvc_terminal("run", *hub.job, fails=True)
    [place] = re.findall(r"download \S+/prompts.json, and copy that file to (\S+),", said)
    shutil.copy(tmp_path / "by-hand.json", place)
    assert "Computed 8 predictions" in kvc_terminal("run", *hub.job)


def test_infinitebench_downloads_only_the_subsets_that_are_named(hub, kvc_command):
    hub.files["passkey.jsonl"] = json.dumps({"context": "It is 7.", "input": "What?", "answer": ["7"]}).encode()
    job = "data=infinitebench", "model.path=someone/tiny", "subsets=[passkey]", "data.prompts=builtin"
    assert "1 records (xinrongzhang2022/InfiniteBench)" in kvc_command("fetch", *job)
    [asked] = {path for path in hub.requests if "InfiniteBench" in path}
    assert re.search("/resolve/[0-9a-f]{40}/passkey.jsonl", asked)

"""Bad requests, full queues, clients that leave or stall, failing methods, and who may ask."""

import contextlib
import dataclasses
import json
import signal
import socket
import sys
import threading
import time

import pytest

import kvc
from kvc_eval.config import ServeConfig
from kvc_eval.serving import checks
from kvc_eval.serving.prompts import Tokeniser

import servers
import tiny
from servers import CHAT, COMPLETIONS
from support import run_process

LONG = {"prompt": tiny.prompt(100), "max_tokens": 400, "ignore_eos": True}
HELLO = [{"role": "user", "content": "hello"}]


@pytest.fixture(scope="module")
def config(tiny_model):
    limits = "max_body_bytes=20000", "max_prompt_tokens=900", "max_choices=4", "max_queue=6"
    cells = "methods=[full,snapkv,outside_methods.Quoting]", "cache_sizes=[48]"
    return servers.config_of(f"model.path={tiny_model()}", "engine.cache_tokens=768", *cells, *limits)


@pytest.fixture(scope="module")
def server(config):
    with servers.in_thread(config) as client:
        yield client


@contextlib.contextmanager
def slowed(server):
    """The engine takes a step only every few milliseconds, so that no long answer can end."""
    released, step = threading.Event(), server.llm.step
    server.llm.step = lambda: (released.wait(0.02), step())
    try:
        yield
    finally:
        released.set()
        del server.llm.step


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (b"", "not valid JSON"),
        (b"[1]", "JSON object"),
        (b'{"prompt": "\xff"}', "not valid JSON"),
        (b'{"prompt": "\\ud800"}', "not valid JSON"),
        (b'{"prompt": "a", "user": NaN}', "not valid JSON"),
        (b'{"prompt": "a", "temperature": 1e999}', "temperature"),
        (b'{"prompt": "a", "temperature": 1%b}' % (b"0" * 400), "temperature"),
        (b'{"prompt": %b}' % (b"[" * 9000 + b"]" * 9000), "not valid JSON"),
        ({"prompt": None}, "prompt"),
        ({"prompt": []}, "empty"),
        ({"prompt": [1, "a"]}, "token ids"),
        ({"prompt": [True]}, "token ids"),
        ({"prompt": [259]}, "outside the model's 259"),
        ({"prompt": [10**30]}, "outside the model's 259"),
        ({"prompt": "a" * 900}, "limit of 900 tokens"),
        ({"prompt": "a" * 800}, "pool holds 768"),
        ({"prompt": [1] * 800, "context_tokens": 100}, "a prompt of 800 tokens"),
        ({"max_tokens": 1023}, "pass the 1,024 positions"),
        ({"max_tokens": 0}, "at least 1"),
        ({"max_tokens": "3"}, "max_tokens"),
        ({"n": 5}, "may be 4"),
        ({"n": 2, "prompt": ["a"] * 3}, "may be 4"),
        ({"top_p": 0}, "top_p"),
        ({"logprobs": 21}, "logprobs"),
        ({"stop": ["a"] * 65}, "stop"),
        ({"stop_token_ids": [-1]}, "stop_token_ids"),
        ({"context_tokens": 3}, "within the prompt's 2 tokens"),
        ({"cell": "snapkv@64"}, "Did you mean snapkv@48"),
        ({"cell": "outside_methods.Recent@48"}, "Unknown cell"),
        ({"repetition_penalty": 1.1}, "repetition_penalty"),
        ({"made_up" * 900: 1}, "cannot honour"),
        ({"messages": []}, "no message from the user"),
        ({"messages": [{"role": "user", "content": [{"type": "image_url"}]}]}, "only text"),
        ({"messages": [{}] * 4097}, "at most 4096"),
        ({"messages": HELLO * 2}, "leaves out message 2"),
        ({"messages": HELLO, "tools": [{}]}, "tools"),
        ({"messages": HELLO, "top_logprobs": 2}, "needs logprobs"),
        ({"messages": HELLO, "continue_final_message": True}, "is continued"),
        ({"messages": HELLO, "chat_template_kwargs": {"chat_template": "x"}}, "chat_template_kwargs"),
        ({"messages": [HELLO[0] | {"cache_control": {"type": "ephemeral"}}], "context_tokens": 2}, "Send one"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_request_is_refused_with_its_cause(server, body, cause):
    is_chat = isinstance(body, dict) and "messages" in body
    given = {"prompt": "a"} | body if isinstance(body, dict) and not is_chat else body
    status, message = server.refusal(given, CHAT if is_chat else COMPLETIONS)
    assert status == 400 and cause in message and len(message) < 700


def test_neutral_settings_pass_and_unknown_names_do_not(server):
    neutral = {"repetition_penalty": 1.0, "logit_bias": {}, "logprobs": None, "top_k": -1, "user": "x", "stop": []}
    assert server.complete(prompt="a", **neutral)["choices"] == server.complete(prompt="a")["choices"]
    assert server.refusal({"prompt": "a", "model": "other"})[0] == server.refusal(None, "/v1/models/other")[0] == 404
    assert (server.refusal(None, "/docs")[0], server.refusal(None)[0]) == (404, 405)


def test_a_reply_too_large_to_hold_is_refused(server, monkeypatch):
    monkeypatch.setattr("kvc_eval.serving.admission.MOST_REPLY_ENTRIES", 59)
    status, message = server.refusal({"prompt": [1, 2], "echo": True, "logprobs": 2, "max_tokens": 8, "n": 2})
    assert status == 400 and "could hold 60" in message


def test_a_text_far_past_the_limit_is_never_tokenised_whole(config):
    tokenizer, sizes = tiny.tokenizer(), []
    tokeniser = Tokeniser(lambda text, **how: sizes.append(len(text)) or tokenizer(text, **how), 259, 100, config.chat)
    with pytest.raises(Exception, match="limit of 100 tokens"):
        tokeniser._encode("a" * 1_000_000, True, "prompt")
    assert max(sizes) < 5000
    assert len(tokeniser._encode("<turn>" * 100, False, "prompt")) == 100


@pytest.mark.parametrize(
    ("rest", "status"),
    [
        (b"Content-Length: 20001\r\n\r\n", b"413"),
        (b"Transfer-Encoding: chunked\r\n\r\n" + b"2710\r\n%b\r\n" % (b" " * 10000) * 3, b"413"),
        pytest.param(b"Content-Length: 10\r\n\r\n{", b"408", marks=pytest.mark.slow),
        pytest.param(b"Content-", b"", marks=pytest.mark.slow),
    ],
    ids=["declared", "chunked", "stalled", "no head"],
)
def test_a_body_is_refused_before_its_end(server, config, rest, status, monkeypatch):
    monkeypatch.setattr(config, "client_timeout", 60 if status == b"413" else 1)
    with server.raw() as connection:
        connection.sendall(b"POST /v1/completions HTTP/1.1\r\nHost: localhost\r\n" + rest)
        assert connection.recv(100)[9:12] == status


@pytest.mark.parametrize("stream", [False, True])
def test_a_full_queue_refuses_and_clients_that_leave_free_everything(server, stream):
    left = server.metric("kvc_requests_total", outcome="left")
    with slowed(server):
        connections = [server.send(COMPLETIONS, LONG | {"n": 4, "stream": stream})]
        server.until("kvc_answers_running", 4)
        assert server.refusal({"prompt": "a", "n": 3})[0] == 429
        connections.append(server.send(COMPLETIONS, LONG | {"n": 2, "stream": stream}))
        server.until("kvc_queue_places", 6)
        assert server.refusal({"prompt": "a"})[0] == 429 and server.metric("kvc_pool_used_bytes") > 0
        for connection in connections:
            connection.close()
        server.until("kvc_requests_total", left + 2, outcome="left")
        server.until("kvc_pool_used_bytes", 0)
        server.until("kvc_queue_places", 0)


@pytest.mark.slow
def test_a_reader_that_stalls_holds_up_nobody_and_is_cut_off(config):
    body = json.dumps(LONG | {"stream": True, "logprobs": 20, "max_tokens": 200}).encode()
    with servers.in_thread(dataclasses.replace(config, client_timeout=3)) as server:
        server.server._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)  # connections inherit it
        with server.raw(receive_buffer=4096) as connection:
            head = b"POST /v1/completions HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n" % len(body)
            connection.sendall(head + body)
            assert connection.recv(20).startswith(b"HTTP/1.1 200")
            assert server.complete(prompt="a", ignore_eos=True)["usage"]["completion_tokens"] == 16
            server.until("kvc_queue_places", 0)
            server.until("kvc_pool_used_bytes", 0)
            with contextlib.suppress(ConnectionError):
                assert b"[DONE]" not in b"".join(iter(lambda: connection.recv(1 << 16), b""))


def test_a_failing_method_harms_no_other_request_and_no_prompt_is_logged(server, capfd):
    beside = {"prompt": tiny.prompt(100), "max_tokens": 30, "cell": "snapkv@48", "temperature": 0}
    expected = server.complete(**beside)["choices"]
    with slowed(server):
        connection = server.send(COMPLETIONS, beside)
        server.until("kvc_answers_running", 1)
        for more in ({}, {"stream": True}, {"context_tokens": 60}):
            failing = {"prompt": [123, 45] * 40, "cell": "outside_methods.Quoting@48"} | more
            status, message = server.refusal(failing)
            assert status == 500 and "outside_methods.py, line" in message and "123, 45" in message
    with contextlib.closing(connection):
        assert json.load(connection.getresponse())["choices"] == expected
    assert server.metric("kvc_pool_used_bytes") == server.metric("kvc_kept_contexts") == 0
    logged = "".join(capfd.readouterr())
    assert logged.count("failed with RuntimeError") == 3 and "123, 45" not in logged


@pytest.mark.parametrize("hook", ["statistics", "score"])
def test_the_server_outlives_a_method_that_exits(server, monkeypatch, hook):
    expected = server.complete(prompt="a")["choices"]
    monkeypatch.setattr(f"outside_methods.Quoting.{hook}", lambda *_: sys.exit(3))
    status, message = server.refusal({"prompt": [1] * 80, "cell": "outside_methods.Quoting@48", "context_tokens": 60})
    assert status == 500 and "SystemExit" in message
    assert server.complete(prompt="a")["choices"] == expected and server.metric("kvc_pool_used_bytes") == 0


def test_the_server_outlives_a_step_that_fails(server, monkeypatch):
    def out_of_memory(*_):
        raise MemoryError

    expected = server.complete(prompt="a")["choices"]
    with slowed(server), contextlib.closing(server.send(COMPLETIONS, LONG | {"stream": True})) as connection:
        reply = connection.getresponse()
        with monkeypatch.context() as patch:
            patch.setattr(server.llm.runner, "logits", out_of_memory)
            *pieces, last = servers.events_of(reply.read().decode())
    assert pieces and last["error"]["type"] == "server_error" and "Out of memory" in last["error"]["message"]
    assert server.complete(prompt="a")["choices"] == expected and server.metric("kvc_pool_used_bytes") == 0


@pytest.mark.slow
def test_a_server_that_ends_during_a_step_ends_cleanly(config):
    with servers.in_thread(config) as server:
        stepping, step = threading.Event(), server.llm.step

        def outlast_the_http_thread():
            stepping.set()
            while not server.server._worker._stopped:
                time.sleep(0.01)
            step()

        server.llm.step = outlast_the_http_thread
        with contextlib.closing(server.send(COMPLETIONS, LONG)):
            assert stepping.wait(60)


def test_without_a_key_no_web_page_is_answered(server):
    port = server.address[1]
    for headers in ({"Origin": "https://page.invalid"}, {"Origin": "null"}, {"Host": f"localhost.invalid:{port}"}):
        assert server.refusal({"prompt": "a"}, headers=headers)[0] == 403
    for host in (f"localhost:{port}", f"[::1]:{port}", "[::1]", "127.0.0.1"):
        assert server.call("/v1/models", headers={"Host": host})[0] == 200


def test_with_a_key_every_route_but_health_needs_it(config):
    with servers.in_thread(config, key="sesame") as server:
        stranger = dataclasses.replace(server, key=None)
        assert stranger.call("/health")[0] == 200
        for route in (COMPLETIONS, CHAT, "/v1/models", "/metrics", "/health/", "/other"):
            assert stranger.refusal(None, route)[0] == 401
        for wrong in ("Bearer", "Bearer sesam", "Bearer sesame2", "Basic sesame", "sesame", "Bearer sésame"):
            assert stranger.refusal({"prompt": "a"}, headers={"Authorization": wrong})[0] == 401
        assert server.call(COMPLETIONS, {"prompt": "a"}, {"Host": "proxy.invalid"})[0] == 200


def test_another_address_needs_a_key_or_leave(monkeypatch):
    """The check alone, which opens no socket."""
    monkeypatch.delenv("KVC_API_KEY", raising=False)
    for host in ("0.0.0.0", "::", "", "localhost.invalid"):
        with pytest.raises(kvc.KVCError, match="Set KVC_API_KEY"):
            checks.check_server(ServeConfig(host=host))
    checks.check_server(ServeConfig(host="::1"))
    checks.check_server(ServeConfig(host="0.0.0.0", allow_keyless=True))
    monkeypatch.setenv("KVC_API_KEY", "sesame")
    checks.check_server(ServeConfig(host="0.0.0.0"))
    monkeypatch.setenv("KVC_API_KEY", "")
    with pytest.raises(kvc.KVCError, match="is empty"):
        checks.check_server(ServeConfig())


@pytest.mark.slow
def test_a_missing_extra_and_a_taken_port_are_explained(server, tiny_model, kvc_terminal, monkeypatch):
    command = "serve", f"model.path={tiny_model()}", f"port={server.address[1]}"
    assert "Set another port" in kvc_terminal(*command, fails=True)
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    assert "needs uvicorn. Install the extra kv-compress[serve]" in kvc_terminal(*command, fails=True)


@pytest.mark.slow
def test_help_and_mistakes_import_no_torch():
    code = """
import sys
from kvc_eval.cli import main
for argument in ("--help", "prot=1", "port=70000", "max_queue=0", "methods=[snap]", "engine=vllm", "experiment=demo"):
    try:
        main(["serve", argument])
    except SystemExit as stop:
        print(stop.code)
print({"torch", "fastapi"} & sys.modules.keys())
"""
    printed = run_process(sys.executable, "-c", code).stdout
    causes = "served_name=", "Did you mean port?", "65535", "max_queue must", "Did you mean snapkv?", "vllm serve"
    assert all(cause in printed for cause in causes) and printed.endswith("set()\n"), printed
    assert "experiment=NAME" not in printed and printed.count("kvc: ") == 6


@pytest.mark.slow
def test_sigterm_lets_running_answers_end(tiny_model, tmp_path):
    with servers.as_process(tmp_path / "log", f"model.path={tiny_model()}", key="sesame") as server:
        body = LONG | {"prompt": "a secret", "stream": True, "max_tokens": 300}
        with contextlib.closing(server.send(f"{COMPLETIONS}?secret", body)) as connection:
            reply = connection.getresponse()
            server.process.send_signal(signal.SIGTERM)
            assert len(servers.events_of(reply.read().decode())) == 300
        assert server.process.wait(60) == 0
        logged = server.process.stdout.read() + (tmp_path / "log").read_text()
        assert not any(word in logged for word in ("secret", "sesame", "Traceback"))

"""Servers on 127.0.0.1 for tests, in a thread or as a process, and plain ways to call them."""

import contextlib
import http.client
import json
import os
import re
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from urllib.parse import urlsplit

import hydra
import pytest
from omegaconf import OmegaConf
from prometheus_client.parser import text_string_to_metric_families

import kvc
from kvc_eval.config import register_schemas
from kvc_eval.serving.cells import served_cells
from kvc_eval.serving.server import Server, bind

from support import KVC, ROOT

COMPLETIONS, CHAT = "/v1/completions", "/v1/chat/completions"


@dataclass
class Client:
    url: str
    key: str | None = None

    @property
    def address(self):
        return urlsplit(self.url).hostname, urlsplit(self.url).port

    def send(self, route, body=None, headers=None):
        """The connection, whose reply has not been read. Bytes and iterators go as they are."""
        connection = http.client.HTTPConnection(*self.address, timeout=120)
        headers = ({"Authorization": f"Bearer {self.key}"} if self.key else {}) | (headers or {})
        content = json.dumps(body).encode() if isinstance(body, dict) else body
        connection.request("GET" if body is None else "POST", route, content, headers)
        return connection

    def call(self, route, body=None, headers=None):
        """The status and the text."""
        with contextlib.closing(self.send(route, body, headers)) as connection:
            reply = connection.getresponse()
            return reply.status, reply.read().decode()

    def complete(self, route=COMPLETIONS, **body):
        status, text = self.call(route, {"temperature": 0} | body)
        assert status == 200, text
        return json.loads(text)

    def stream(self, route=COMPLETIONS, **body):
        status, text = self.call(route, {"temperature": 0, "stream": True} | body)
        assert status == 200, text
        return events_of(text)

    def refusal(self, body, route=COMPLETIONS, headers=None):
        status, text = self.call(route, body, headers)
        error = json.loads(text).get("error", {})
        assert error.keys() == {"message", "type", "param", "code"}, text
        return status, error["message"]

    def raw(self, receive_buffer=None):
        connection = socket.socket()
        if receive_buffer:
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_buffer)
        connection.settimeout(60)
        connection.connect(self.address)
        return connection

    def metric(self, name, **labels):
        families = text_string_to_metric_families(self.call("/metrics")[1])
        samples = [sample for family in families for sample in family.samples if sample.name == name]
        return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())

    def until(self, name, value, **labels):
        deadline = time.monotonic() + 60
        while (found := self.metric(name, **labels)) != value:
            assert time.monotonic() < deadline, f"{name} stays at {found}, not {value}"
            time.sleep(0.01)


def events_of(text):
    *lines, last, rest = text.split("\n\n")
    assert (last, rest) == ("data: [DONE]", "") and all(line.startswith("data: {") for line in lines), text[-300:]
    return [json.loads(line.removeprefix("data: ")) for line in lines]


def config_of(*overrides):
    register_schemas()
    with hydra.initialize_config_module("kvc_configs", version_base="1.3"):
        return OmegaConf.to_object(hydra.compose("serve", list(overrides)))


@contextlib.contextmanager
def in_thread(config, key=None):
    """Gives a client, with the server and its LLM as attributes."""
    llm = kvc.LLM(config.model.path, "float32", "cpu", cache_tokens=config.engine.cache_tokens, preempt=True)
    with bind("127.0.0.1", 0) as bound, llm, ThreadPoolExecutor(1) as thread:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("KVC_API_KEY", key) if key else patch.delenv("KVC_API_KEY", raising=False)
            server = Server(config, llm, served_cells(config), bound)
        client, running = Client(server.url, key), thread.submit(server.run)
        client.server, client.llm = server, llm
        try:
            yield client
        finally:
            server.finish()
            running.result(120)


@contextlib.contextmanager
def as_process(log, *overrides, key=None):
    """`kvc serve` itself. Gives a client, with the process as an attribute. Its errors go to the file `log`."""
    environment = {name: value for name, value in os.environ.items() if name != "KVC_API_KEY"}
    environment |= {"PYTHONPATH": str(ROOT / "tests")} | ({"KVC_API_KEY": key} if key else {})
    command = [*KVC, "serve", "port=0", "model.dtype=float32", "engine.device=cpu", *overrides]
    with log.open("w") as errors:
        process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, text=True, env=environment)
    with process:
        try:
            urls = (found[1] for line in process.stdout if (found := re.search(r"^Serving .* at (\S+)/v1$", line)))
            url = next(urls, None)
            assert url, log.read_text()
            client = Client(url, key)
            client.process = process
            yield client
        finally:
            process.kill()

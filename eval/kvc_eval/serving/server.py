"""A server's life: its socket, its two threads, and its end."""

import asyncio
import contextlib
import signal
import socket
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import uvicorn
from starlette.types import ASGIApp
from uvicorn.protocols.http.h11_impl import H11Protocol

from kvc import BLOCK_SIZE, LLM, KVCError
from kvc_eval.config import ServeConfig
from kvc_eval.serving.admission import Admission
from kvc_eval.serving.app import build_app
from kvc_eval.serving.cells import Cell
from kvc_eval.serving.metrics import Metrics
from kvc_eval.serving.worker import Worker

_KEEP_ALIVE_SECONDS = 75  # longer than clients keep an idle connection, or they would send into one that is closing


def bind(host: str, port: int) -> socket.socket:
    """It does not listen yet, so clients are turned away while the model loads."""
    with contextlib.ExitStack() as on_failure:
        try:
            family, kind, protocol, _, address = min(socket.getaddrinfo(host, port, type=socket.SOCK_STREAM))
            bound = on_failure.enter_context(socket.socket(family, kind, protocol))
            bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            bound.bind(address)
        except (OSError, UnicodeError) as error:
            raise _unusable(host, port, error) from error
        on_failure.pop_all()
    return bound


def _unusable(host: str, port: int, error: Exception) -> KVCError:
    cause = getattr(error, "strerror", None) or error
    return KVCError(f"Cannot listen on {host}, port {port}: {cause}. Set another port or host.")


class Server:
    """The thread that calls `run` owns the LLM. Another speaks HTTP."""

    def __init__(self, config: ServeConfig, llm: LLM, cells: dict[str, Cell], bound: socket.socket) -> None:
        llm.make_pool([cell.method for cell in cells.values()])
        pool_grows = llm.cache_tokens is None and llm.device.type != "cuda"
        pool_tokens = llm.pool_bytes // llm.shape.block_bytes(llm.dtype.itemsize) // llm.shape.blocks(1) * BLOCK_SIZE
        admission, metrics = Admission(config, llm.checkpoint, cells, None if pool_grows else pool_tokens), Metrics()
        self.name, self._socket, self._worker = admission.name, bound, Worker(llm, metrics, config.max_contexts)
        self._http = _http_server(build_app(config, llm.checkpoint, admission, self._worker, metrics), config)
        host, port = bound.getsockname()[:2]
        self.url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
        try:
            bound.listen(self._http.config.backlog)
        except OSError as error:  # another server took the port while the model loaded
            raise _unusable(host, port, error) from error

    def run(self) -> None:
        """Returns after `finish`, once every accepted request has had its reply."""
        with ThreadPoolExecutor(1, "http") as thread:
            speaking = thread.submit(self._http.run, [self._socket])
            speaking.add_done_callback(lambda _: self._worker.stop())
            try:
                self._worker.run()
            finally:  # if the worker has failed, no reply would ever come
                self._http.should_exit = self._http.force_exit = True
        speaking.result()

    def finish(self) -> None:
        """Takes no more requests."""
        self._http.should_exit = True

    @contextlib.contextmanager
    def finishing_on_signals(self) -> Iterator[None]:
        """A second signal ends the process at once."""
        numbers = (signal.SIGTERM, signal.SIGINT) if threading.current_thread() is threading.main_thread() else ()

        def finish(*_: object) -> None:
            self.finish()
            for number in numbers:
                signal.signal(number, signal.SIG_DFL)

        before = {number: signal.signal(number, finish) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)


def _http_server(app: ASGIApp, config: ServeConfig) -> uvicorn.Server:
    class Impatient(H11Protocol):
        """Cuts off a client that never asks, or stops reading: it would hold its socket and its places for ever."""

        _deadline: asyncio.TimerHandle

        def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
            super().connection_made(transport)
            transport.set_write_buffer_limits(0)  # any byte that the kernel does not take pauses the writing
            self._deadline = self.loop.call_later(config.client_timeout, self._abort_if_silent)

        def _abort_if_silent(self) -> None:
            if self.cycle is None:  # no request has come
                self.transport.abort()

        def connection_lost(self, exc: Exception | None) -> None:
            super().connection_lost(exc)
            self._deadline.cancel()

        def pause_writing(self) -> None:
            super().pause_writing()
            self._deadline.cancel()
            self._deadline = self.loop.call_later(config.client_timeout, self.transport.abort)

        def resume_writing(self) -> None:
            super().resume_writing()
            self._deadline.cancel()

    settings = uvicorn.Config(
        app,
        http=Impatient,
        loop="asyncio",
        ws="none",
        lifespan="off",
        log_config=None,
        log_level="error",
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=_KEEP_ALIVE_SECONDS,
    )
    return uvicorn.Server(settings)

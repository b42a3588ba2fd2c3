"""One request for answers, from the first byte of its body to the last of its reply."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Callable, Iterator
from dataclasses import dataclass

from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from kvc_eval.config import ServeConfig
from kvc_eval.serving.job import Job
from kvc_eval.serving.orders import Done, Event, Order, Piece
from kvc_eval.serving.refusal import Refusal
from kvc_eval.serving.replies import Reply
from kvc_eval.serving.worker import Worker

_STREAM_HEADERS = [(b"content-type", b"text/event-stream; charset=utf-8"), (b"cache-control", b"no-cache")]


class Places:
    """The queue's places. A request holds one from its arrival on, and then one for each of its answers."""

    def __init__(self, most: int) -> None:
        self.most, self.taken = most, 0

    @contextlib.contextmanager
    def held(self, count: int) -> Iterator[None]:
        if self.taken + count > self.most:
            raise Refusal(f"The queue of {self.most:,} answers is full. Try again shortly.", status=429)
        self.taken += count
        try:
            yield
        finally:
            self.taken -= count


@dataclass(frozen=True)
class Exchange:
    """An ASGI endpoint. Whatever may take long runs in a thread, so that other streams go on."""

    config: ServeConfig
    places: Places
    worker: Worker
    admit: Callable[[bytes], Order]
    reply_to: Callable[[Order], Reply]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with contextlib.suppress(ClientDisconnect), self.places.held(1):
            raw = await self._read(Request(scope, receive))
            arrived = time.monotonic()
            order = await asyncio.to_thread(self.admit, raw)
            del raw
            with self.places.held(order.choices - 1):
                async with self._running(order, arrived, receive) as news:
                    reply = self.reply_to(order)
                    if order.stream:
                        await _stream(news, reply, send)
                    else:
                        content = await asyncio.to_thread(reply.whole, [e async for events in news for e in events])
                        await Response(content, media_type="application/json")(scope, receive, send)

    async def _read(self, request: Request) -> bytes:
        most, seconds, body = self.config.max_body_bytes, self.config.client_timeout, bytearray()
        too_large = f"The body is over this server's limit of {most:,} bytes. Send less."
        if int(request.headers.get("content-length", 0)) > most:
            raise Refusal(too_large, status=413)
        try:
            async with asyncio.timeout(seconds):
                async for chunk in request.stream():
                    body += chunk
                    if len(body) > most:
                        raise Refusal(too_large, status=413)
        except TimeoutError:
            raise Refusal(f"The body did not arrive within {seconds} s. Send it again.", status=408) from None
        return bytes(body)

    @contextlib.asynccontextmanager
    async def _running(
        self, order: Order, arrived: float, receive: Receive
    ) -> AsyncIterator[AsyncIterator[list[Event]]]:
        """The engine never waits for a reader: events pile up here, and `max_tokens` bounds them."""
        inbox: asyncio.Queue[list[Event] | None] = asyncio.Queue()
        loop = asyncio.get_running_loop()

        def deliver(events: list[Event]) -> None:
            with contextlib.suppress(RuntimeError):  # during a step, the last client left and the loop was closed
                loop.call_soon_threadsafe(inbox.put_nowait, events)

        async def notice_leaving() -> None:
            while (await receive())["type"] != "http.disconnect":
                pass
            inbox.put_nowait(None)

        job, watcher = Job(order, arrived, deliver), asyncio.create_task(notice_leaving())
        self.worker.submit(job)
        try:
            yield _News(inbox, order.stream)
        finally:
            watcher.cancel()
            self.worker.cancel(job)


class _News:
    """A job's events, a step's at a time. A failure is raised while the reply's status can still tell of it."""

    def __init__(self, inbox: asyncio.Queue[list[Event] | None], is_streamed: bool) -> None:
        self._inbox, self._is_streamed = inbox, is_streamed
        self._has_status = self._has_ended = False

    def __aiter__(self) -> "_News":
        return self

    async def __anext__(self) -> list[Event]:
        if self._has_ended:
            raise StopAsyncIteration
        if (events := await self._inbox.get()) is None:
            raise ClientDisconnect
        if isinstance(last := events[-1], Refusal) and not self._has_status:
            raise Refusal(str(last), last.param, last.status)  # a copy: many jobs may share it, and raising marks it
        self._has_status, self._has_ended = self._is_streamed, isinstance(last, Done | Refusal)
        return events


async def _stream(news: AsyncIterator[list[Event]], reply: Reply, send: Send) -> None:
    has_begun = False
    async for events in news:
        if not has_begun:
            await send({"type": "http.response.start", "status": 200, "headers": _STREAM_HEADERS})
            has_begun = True
        is_quick = not reply.order.echo or all(isinstance(event, Piece) for event in events)
        chunks = reply.chunks(events) if is_quick else await asyncio.to_thread(reply.chunks, events)
        await send({"type": "http.response.body", "body": chunks, "more_body": True})
    await send({"type": "http.response.body", "body": b""})

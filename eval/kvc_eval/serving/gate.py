"""What every request passes: who may ask, and that every error leaves in OpenAI's form."""

import hashlib
import hmac
import re

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from kvc_eval.serving.checks import is_loopback
from kvc_eval.serving.metrics import Metrics
from kvc_eval.serving.refusal import Refusal, failure


class Gate:
    def __init__(self, app: ASGIApp, key: str | None, is_local: bool, metrics: Metrics) -> None:
        """`is_local` says that the server listens on a loopback address."""
        self._app, self._is_local, self._metrics = app, is_local, metrics
        self._key = _digest(key) if key else None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        has_begun = False

        async def noting(message: Message) -> None:
            nonlocal has_begun
            if message["type"] == "http.response.start":
                has_begun = True
                if message["status"] >= 400:
                    self._metrics.refusals.labels(message["status"]).inc()
            await send(message)

        try:
            if scope["path"] != "/health":
                self._check(Headers(scope=scope))
            await self._app(scope, receive, noting)
            return
        except Refusal as refusal:
            response = refusal.response()
        except Exception as error:  # uvicorn would log its text, which may quote the request
            response = failure(error, "a request").response()
        if not has_begun:
            await response(scope, receive, noting)

    def _check(self, headers: Headers) -> None:
        if self._key:
            scheme, _, given = headers.get("authorization", "").partition(" ")
            if not (hmac.compare_digest(_digest(given.strip()), self._key) and scheme.lower() == "bearer"):
                message = "The key is missing or wrong. Send the header Authorization: Bearer KEY."
                raise Refusal(message, status=401, code="invalid_api_key")
        # Any page can make a browser post here, and read the reply too if it points its own name at this machine.
        elif "origin" in headers:
            raise Refusal("A server without a key answers no web page. Start it with KVC_API_KEY.", status=403)
        elif self._is_local and not is_loopback(re.sub(r":\d*\Z", "", headers.get("host", "localhost")).strip("[]")):
            raise Refusal(
                "A server without a key answers only to localhost and to loopback addresses. Call it by one of those, "
                "or start it with KVC_API_KEY.",
                status=403,
            )


def _digest(key: str) -> bytes:
    """Digests have one length, so comparing them tells nothing of the key's."""
    return hashlib.sha256(key.encode()).digest()

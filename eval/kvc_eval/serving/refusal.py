"""A request that gets no answer, in OpenAI's form."""

import sys
import traceback
from typing import Any

from starlette.responses import JSONResponse

_LONGEST_MESSAGE = 600  # a message may quote the request
_TYPES = {401: "authentication_error", 403: "permission_error", 404: "not_found_error", 429: "rate_limit_error"}
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 408: {"Connection": "close"}, 429: {"Retry-After": "1"}}


class Refusal(Exception):
    def __init__(self, message: str, param: str | None = None, status: int = 400, code: str | None = None) -> None:
        """`param` is the request's field that is to blame."""
        super().__init__(_shown(message))
        self.param, self.status, self.code = param and _shown(param), status, code

    @property
    def body(self) -> dict[str, Any]:
        kind = _TYPES.get(self.status, "invalid_request_error" if self.status < 500 else "server_error")
        return {"error": {"message": str(self), "type": kind, "param": self.param, "code": self.code}}

    def response(self) -> JSONResponse:
        return JSONResponse(self.body, self.status, _HEADERS.get(self.status))


def failure(error: BaseException, subject: str, told: str | None = None) -> Refusal:
    """Logs the error's kind and place. Its text may quote a prompt, so only a client can be `told` of that."""
    error = error.__cause__ or error
    calls = traceback.extract_tb(error.__traceback__)
    place = f" at {calls[-1].filename}, line {calls[-1].lineno}" if calls else ""
    print(f"kvc: {subject} failed with {type(error).__name__}{place}.", file=sys.stderr, flush=True)
    cause = told or f"{type(error).__name__}. The server's log says where."
    return Refusal(f"{subject[0].upper()}{subject[1:]} failed: {cause}", status=500)


def _shown(text: str) -> str:
    if len(text) > _LONGEST_MESSAGE:
        text = f"{text[: _LONGEST_MESSAGE // 2]} ... {text[-_LONGEST_MESSAGE // 2 :]}"
    return text.encode(errors="backslashreplace").decode()

"""The routes."""

import time
from functools import partial

from fastapi import FastAPI, Request, Response
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.exceptions import HTTPException

from kvc import Checkpoint
from kvc_eval.config import ServeConfig
from kvc_eval.serving.admission import Admission
from kvc_eval.serving.checks import api_key, is_loopback
from kvc_eval.serving.exchange import Exchange, Places
from kvc_eval.serving.gate import Gate
from kvc_eval.serving.metrics import Metrics
from kvc_eval.serving.refusal import Refusal
from kvc_eval.serving.replies import ChatReply, CompletionReply
from kvc_eval.serving.vocabulary import Vocabulary
from kvc_eval.serving.worker import Worker

_ROUTES = "POST /v1/completions and /v1/chat/completions, and GET /v1/models, /health and /metrics"


def build_app(
    config: ServeConfig, checkpoint: Checkpoint, admission: Admission, worker: Worker, metrics: Metrics
) -> FastAPI:
    app = FastAPI(openapi_url=None, redirect_slashes=False)
    app.add_middleware(Gate, key=api_key(), is_local=is_loopback(config.host), metrics=metrics)
    places, vocabulary = Places(config.max_queue), Vocabulary(checkpoint.tokenizer)
    metrics.queued.set_function(lambda: places.taken)
    for path, admit, reply in (
        ("/v1/completions", admission.completion, CompletionReply),
        ("/v1/chat/completions", admission.chat, ChatReply),
    ):
        reply_to = partial(reply, model=admission.name, vocabulary=vocabulary)
        app.router.add_route(path, Exchange(config, places, worker, admit, reply_to), ["POST"])  # type: ignore[arg-type]
    model = {
        "id": admission.name,
        "object": "model",
        "created": int(time.time()),
        "owned_by": "kv-compress",
        "root": checkpoint.name,  # where a client finds the tokenizer
        "max_model_len": checkpoint.shape.max_positions,
        "cells": list(admission.cells),
    }

    @app.get("/v1/models")
    async def models() -> Response:
        return JSONResponse({"object": "list", "data": [model]})

    @app.get("/v1/models/{name:path}")
    async def one_model(name: str) -> Response:
        admission.require_model(name)
        return JSONResponse(model)

    @app.get("/health")
    async def health() -> Response:
        return JSONResponse({"status": "ok"})

    @app.get("/metrics")
    async def exposition() -> Response:
        return Response(generate_latest(metrics.registry), media_type=CONTENT_TYPE_LATEST)

    @app.exception_handler(HTTPException)
    async def no_route(_: Request, error: HTTPException) -> Response:
        return Refusal(f"{error.detail}. The routes are {_ROUTES}.", status=error.status_code).response()

    return app

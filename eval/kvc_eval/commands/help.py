"""The help of the commands that take Hydra overrides. The keys' lines come from their schema."""

import dataclasses
import string
import textwrap
from collections.abc import Iterator
from typing import Any

HYDRA_COMMANDS = {
    "run": "Predict and score, skipping what is stored.",
    "bench": "Measure throughput and batch size under a fixed pool.",
    "inspect": "Write one offline page that shows what each method kept of one record's prompt.",
    "fetch": "Download an experiment's model, data and prompts, so that its runs work offline.",
    "serve": "Answer OpenAI's protocol from compressed caches.",
}

_WIDTH, _KEY_WIDTH = 110, 34
_NOT_READ = {"bench": ("data", "model.paper"), "serve": ("experiment", "data", "results_dir")}
_RUN_EXAMPLES = """\
examples:
  kvc {0} experiment=demo
  kvc {0} experiment=table2 limit=20
  kvc {0} model=smollm2-135m data=custom data.path=mine.csv data.metric=f1"""
_ENDINGS = {
    "run": _RUN_EXAMPLES.format("run") + "\n  kvc run -m experiment=table2 shards=16 hydra/launcher=submitit_slurm",
    "fetch": _RUN_EXAMPLES.format("fetch"),
    "inspect": """\
It stores no results.

examples:
  kvc inspect experiment=demo cache_sizes=[32] record=3""",
    "serve": """\
A request's `cell`, such as snapkv@128, picks among the methods and budgets, and the first is the default.
The routes are /v1/completions, /v1/chat/completions, /v1/models, /metrics and /health.
A request may set temperature (1 by default), top_p, top_k, seed, stop, n, logprobs, stream and ignore_eos.
Settings that the server cannot honour are refused unless they are neutral. A method that raises gives a 500.
A chat continues a last message from the assistant. It has at most 4,096 messages, and without max_tokens its
answer ends after 2,048 tokens. A SentencePiece answer loses its first space, unless `echo` is set.
With `echo`, a compressed context's tokens get null, and logprobs.first_compressed is where the method shows.
A reply with `echo` or `logprobs` holds at most a million tokens and alternatives.
On a CPU, the pool grows to hold kept contexts unless engine.cache_tokens fixes it.
With KVC_API_KEY in the environment, every route but /health needs that key.
SIGTERM lets accepted requests end, and a second one stops the server at once.

examples:
  kvc serve model=smollm2-135m 'methods=[kvc-w8-l2,full]' 'cache_sizes=[128,512]'""",
    "bench": """\
examples:
  kvc bench experiment=throughput-l4
  kvc bench model=gpt2 input_tokens=[500] output_tokens=32 prompts=16 engine.cache_tokens=2048""",
}


def hydra_help(command: str) -> str:
    from kvc_eval.config import SCHEMAS, shipped, shipped_names

    name = command if command in SCHEMAS else "run"
    names = {group: ", ".join(shipped_names(group)) for group in ("experiment", "model", "method", "codec")}
    keys = [("experiment", "=NAME", "$experiment"), *_keys(SCHEMAS[name](), shipped(".", name))]
    sections: dict[str, list[str]] = {}
    for key, value, meaning in keys:
        if not any(f"{key}.".startswith(f"{unread}.") for unread in _NOT_READ.get(command, ())):
            title = f"{key.partition('.')[0]} keys" if "." in key else "main keys"
            sections.setdefault(title, []).extend(_lines(key + value, string.Template(meaning).substitute(names)))
    return "\n\n".join(
        [
            f"usage: kvc {command} [-m] [--cfg job] [KEY=VALUE ...]",
            HYDRA_COMMANDS[command],
            "-m sweeps over values with commas; --cfg job prints every key with the value that it would have.\n"
            "Below, capitals stand for a value of yours, and any other value is the default.",
            *("\n".join([f"{title}:", *lines]) for title, lines in sections.items()),
            _ENDINGS[command],
        ]
    )


def _keys(defaults: Any, written: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str, str]]:
    """Each dotted key, what is shown after it, and its meaning. The command's file has `written` other defaults."""
    for field in dataclasses.fields(defaults):
        default = getattr(defaults, field.name)
        if field.metadata:
            value = field.metadata["shown"] or _as_typed(written.get(field.name, default))
            yield prefix + field.name, ("." if isinstance(default, dict) else "=") + value, field.metadata["meaning"]
        if dataclasses.is_dataclass(default):
            yield from _keys(default, {}, f"{prefix}{field.name}.")


def _as_typed(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_as_typed, value))}]"
    return str(value).lower() if isinstance(value, bool) else str(value)


def _lines(override: str, meaning: str) -> list[str]:
    """A long override gets a line of its own."""
    width = _WIDTH - _KEY_WIDTH
    parts = [part for text in meaning.splitlines() for part in textwrap.wrap(text, width, break_on_hyphens=False)]
    lines, head = [" " * _KEY_WIDTH + part for part in parts], f"  {override}"
    if len(head) >= _KEY_WIDTH:
        return [head, *lines]
    return [head.ljust(_KEY_WIDTH) + parts[0], *lines[1:]]

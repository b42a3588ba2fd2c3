"""The fields of a request: those that are honoured, those that change no answer, and those that must be neutral."""

from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic_core import from_json

from kvc_eval.serving.refusal import Refusal
from kvc_eval.tasks.stops import LONGEST_STOP, MOST_STOPS

MOST_MESSAGES = 4096  # checking that a template shows each takes quadratic time
MOST_TOP = 20  # the alternatives beside one token's log-probability

_IGNORED = {"user", "metadata", "safety_identifier", "prompt_cache_key", "service_tier", "parallel_tool_calls"}
_NEUTRAL: dict[str, tuple[Any, ...]] = {
    "frequency_penalty": (0,),
    "presence_penalty": (0,),
    "repetition_penalty": (1,),
    "length_penalty": (1,),
    "logit_bias": ({},),
    "min_p": (0,),
    "min_tokens": (0,),
    "best_of": (1,),
    "num_beams": (1,),
    "use_beam_search": (False,),
    "suffix": ("",),
    "echo": (False,),  # in chat
    "tools": ([],),
    "functions": ([],),
    "tool_choice": ("none", "auto"),
    "function_call": ("none", "auto"),
    "response_format": ({"type": "text"},),
    "modalities": (["text"],),
    "store": (False,),
    "skip_special_tokens": (True,),
    "include_stop_str_in_output": (False,),
    "priority": (0,),
}
Count = Annotated[int, Field(ge=1, lt=1 << 31)]
Top = Annotated[int, Field(ge=0, le=MOST_TOP)]
Stop = Annotated[str, Field(max_length=LONGEST_STOP)]


class Strict(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False, frozen=True)


class StreamOptions(Strict):
    include_usage: bool | None = None
    continuous_usage_stats: Literal[False] | None = None


class TemplateOptions(Strict):
    model_config = ConfigDict(extra="forbid")
    enable_thinking: bool | None = None


class Body(Strict):
    model: str | None = None
    cell: str | None = None
    context_tokens: Count | None = None
    cache_salt: str = ""
    n: Count = 1
    temperature: Annotated[float, Field(ge=0, le=100)] = 1.0
    top_p: Annotated[float, Field(gt=0, le=1)] = 1.0
    top_k: Annotated[int, Field(ge=-1, lt=1 << 31)] = 0
    do_sample: bool = True
    seed: Annotated[int, Field(ge=-(1 << 63), lt=1 << 64)] | None = None
    stop: Annotated[list[Stop], Field(max_length=MOST_STOPS, fail_fast=True)] = []
    stop_token_ids: Annotated[list[int], Field(max_length=MOST_STOPS, fail_fast=True)] = []
    ignore_eos: bool = False
    stream: bool = False
    stream_options: StreamOptions = StreamOptions()


class CompletionBody(Body):
    prompt: Any
    max_tokens: Annotated[int, Field(ge=0, lt=1 << 31)] = 16
    logprobs: Top | None = None
    echo: bool = False
    add_special_tokens: bool = True


class ChatBody(Body):
    messages: Annotated[list[Any], Field(max_length=MOST_MESSAGES)]
    max_tokens: Count | None = None
    max_completion_tokens: Count | None = None
    logprobs: bool = False
    top_logprobs: Top = 0
    chat_template_kwargs: TemplateOptions = TemplateOptions()
    add_generation_prompt: bool | None = None
    continue_final_message: bool | None = None


Kind = TypeVar("Kind", bound=Body)


def read_body(raw: bytes, kind: type[Kind]) -> Kind:
    """The parser refuses deep nesting, NaN, lone surrogates and bytes that are not UTF-8. Null means the default."""
    try:
        given = from_json(raw, allow_inf_nan=False, cache_strings=False)
    except ValueError as error:
        raise Refusal(f"The body is not valid JSON: {error}.") from None
    if not isinstance(given, dict):
        raise Refusal("The body must be a JSON object.")
    fields = {name: value for name, value in given.items() if value is not None and name not in _IGNORED}
    known = kind.model_fields
    for name in (name for name in fields if name not in known):
        if fields[name] not in _NEUTRAL.get(name, ()):
            raise Refusal(f"This server cannot honour {name!r} as it is set. Leave it out.", name)
    if isinstance(fields.get("stop"), str):
        fields["stop"] = [fields["stop"]]
    try:
        return kind.model_validate(fields)
    except ValidationError as error:
        first = error.errors(include_input=False)[0]
        raise Refusal(f"{'.'.join(map(str, first['loc']))}: {first['msg']}.", str(first["loc"][0])) from None

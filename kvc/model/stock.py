"""The forward passes on transformers' own layers, with our attention registered in place of theirs.

The tokens of all sequences go through the model as one row, each with its own position. That is right only if
nothing but attention mixes tokens, which `proof.py` checks when the model loads.
"""

from __future__ import annotations

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AttentionInterface

from kvc.cache.batch import Feed
from kvc.cache.pool import BlockPool
from kvc.checkpoint.configuration import refusal
from kvc.errors import KVCError
from kvc.kernels.heads import AttentionRule, Projections, rotate
from kvc.kernels.interface import Kernels
from kvc.kernels.transfer import upload
from kvc.model.rotary import give_own_lengths
from kvc.model.runner import ModelRunner, Pause, PromptPass, Rotation, StepInputs, StepResult
from kvc.shape import ModelShape

Attend = Callable[[int, Projections, Any], Tensor | None]  # from a layer, its projections and its attention module

IMPLEMENTATION = "kvc"
# What the layers pass on to attention, though it does not bear on it.
_INERT = {"position_ids", "cache_position", "use_cache", "return_dict", "position_embeddings", "logits_to_keep"}
_OUTPUT_NAMES = ("o_proj", "out_proj", "c_proj", "dense", "wo")
_handler: ContextVar[Callable[..., Any] | None] = ContextVar("attention")


def _dispatch(*arguments: Any, **options: Any) -> tuple[Tensor, None]:
    if (handler := _handler.get(None)) is None:
        raise RuntimeError("it attends outside its decoder")
    return handler(*arguments, **options), None


AttentionInterface.register(IMPLEMENTATION, _dispatch)


@contextlib.contextmanager
def attending(handler: Callable[..., Any]) -> Iterator[None]:
    token = _handler.set(handler)
    try:
        yield
    finally:
        _handler.reset(token)


class _Reached(BaseException):
    """Ends a forward pass at the point of interest, with what was found there."""


def _stop_with(found: Any) -> None:
    raise _Reached(found)


def _until_reached(work: Callable[[], Any]) -> Any:
    try:
        work()
    except _Reached as reached:
        return reached.args[0]
    raise RuntimeError("its forward pass did not go through its decoder")


def _is_ours(patch: Any) -> bool:
    return getattr(getattr(patch, "func", patch), "__module__", "").startswith("kvc.")


class StockRunner(ModelRunner):
    def __init__(
        self, model: Any, shape: ModelShape, kernels: Kernels, device: torch.device, dtype: torch.dtype
    ) -> None:
        super().__init__(model.config, shape, kernels, device, dtype)
        self.model, self.trunk = model, model.get_decoder()
        self.softmaxes = [(1.0, AttentionRule())] * shape.layers  # known once the layers have run
        self.modules: dict[int, nn.Module] = {}  # each layer's attention, likewise
        stacks = [module for module in self.trunk.modules() if isinstance(module, nn.ModuleList)]
        self._layers_around = {part: layer for stack in stacks[::-1] for layer in stack for part in layer.modules()}
        self._trunk_output: Any = None
        self._takes_cache_position = "cache_position" in inspect.signature(model.forward).parameters
        model.config._attn_implementation = IMPLEMENTATION

    def recover(self) -> None:
        _handler.set(None)
        for module in self.model.modules():
            if _is_ours(vars(module).get("forward")):
                del module.forward
            for hooks in (module._forward_hooks, module._forward_pre_hooks):
                for key in [key for key, hook in hooks.items() if _is_ours(hook)]:
                    del hooks[key]

    def embed(self, feeds: Sequence[Feed]) -> tuple[Tensor, Rotation]:
        return self.token_table(feeds).T, ()

    def logits(self, hidden: Tensor) -> Tensor:
        """The model's own forward pass, with its decoder's answer given, as a head may scale or cap."""
        self.trunk.forward = lambda *_, **__: self._trunk_output(last_hidden_state=hidden[None])
        try:
            return self.model(input_ids=hidden.new_zeros(1, len(hidden), dtype=torch.int64), use_cache=False).logits[0]
        finally:
            del self.trunk.forward

    def run_prompt(self, prompt: PromptPass) -> Tensor | None:
        all_slots, table = prompt.slots(), self.token_table(prompt.feeds)
        calls: dict[nn.Module, Any] = {}
        rotations: list[Any] = []

        def attend(layer: int, whole: Projections, module: nn.Module) -> Tensor | None:
            self._store(whole, prompt.pool, next(all_slots))
            own = calls.pop(module, None), calls.pop(self._layers_around.get(module, module), None)
            source = _Source(self, module, *own, rotations, whole.query, prompt.feed.given)
            return prompt.attend(layer, whole, source, False)

        @contextlib.contextmanager
        def listening() -> Iterator[None]:
            with contextlib.ExitStack() as hooks:
                around = (self._layers_around.get(module, module) for module in self.modules.values())
                for module in {*self.modules.values(), *around}:
                    hook = module.register_forward_pre_hook(lambda m, *call: calls.update({m: call}), with_kwargs=True)
                    hooks.enter_context(hook)
                for module in (m for m in self.model.modules() if "Rotary" in type(m).__name__):
                    hook = module.register_forward_hook(lambda *call: rotations.append(call), with_kwargs=True)
                    hooks.enter_context(hook)
                yield

        hidden = self.forward(table, attend, listening if prompt.observe else contextlib.nullcontext, prompt.pause)
        return None if hidden is None else hidden[-1:]

    def step(self, inputs: StepInputs, pool: BlockPool, room: Projections) -> StepResult:
        layers = self.step_layers(inputs, room)

        def attend(layer: int, whole: Projections, module: nn.Module) -> Tensor:
            out, slots, heads = next(layers)
            out.query.copy_(whole.query), out.key.copy_(whole.key)
            self._store(whole, pool, slots)
            read = self.heads_to_read(inputs, layer, out.query, heads)
            return self.kernels.paged_attention(out.query, pool, read, *self.softmaxes[layer])

        hidden = self.forward(inputs.hidden.T, attend)
        assert hidden is not None
        return StepResult(hidden, room.query, room.key)

    def forward(
        self,
        table: Tensor,
        attend: Attend,
        listening: Callable[[], contextlib.AbstractContextManager[None]] = contextlib.nullcontext,
        pause: Pause | None = None,
    ) -> Tensor | None:
        """The decoder's hidden states, or None if `attend` ends the pass by giving None."""
        turns, hooks = iter(range(self.shape.layers)), contextlib.ExitStack()

        def hook_in() -> None:
            hooks.enter_context(self.trunk.register_forward_hook(lambda _, __, output: _stop_with(output)))
            hooks.enter_context(give_own_lengths(self.model, table[2]))
            hooks.enter_context(listening())

        def handler(module: nn.Module, query: Tensor, key: Tensor, value: Tensor, *rest: Any, **options: Any) -> Tensor:
            if (layer := next(turns, None)) is None:
                raise refusal(self.config, "calls attention more often than it has layers")
            if pause:
                hooks.close()  # the passes that run meanwhile go through the same modules
                pause(layer)
                hook_in()
            whole = self._checked(query, key, value, table.shape[1])
            self.modules[layer], self.softmaxes[layer] = module, self._softmax(layer, *rest, **options)
            if (attended := attend(layer, whole, module)) is None:
                raise _Reached(None)
            return attended[None].contiguous()

        token_ids, positions = upload(table[:2], self.device)
        inputs = {"input_ids": token_ids[None], "position_ids": positions[None], "use_cache": False}
        inputs |= {"cache_position": positions} if self._takes_cache_position else {}
        with hooks, attending(handler):
            hook_in()
            output = _until_reached(lambda: self.model(**inputs))
        if output is None:
            return None
        if next(turns, None) is not None:
            raise refusal(self.config, "has layers that do not call the attention that transformers lets us replace")
        self._trunk_output = type(output)
        return output[0][0]

    def _checked(self, query: Tensor, key: Tensor, value: Tensor, tokens: int) -> Projections:
        shape = self.shape
        for x, heads in zip((query, key, value), (shape.query_heads, shape.kv_heads, shape.kv_heads), strict=True):
            if list(x.shape) != (stated := [1, heads, tokens, shape.head_dim]):
                raise refusal(self.config, f"gives attention heads of {list(x.shape)}, where its config says {stated}")
        return Projections(*(x[0].transpose(0, 1).to(self.dtype).contiguous() for x in (query, key, value)))

    def _softmax(
        self, layer: int, attention_mask: Any = None, scaling: float | None = None, **options: Any
    ) -> tuple[float, AttentionRule]:
        window = self.shape.parts[self.shape.places[layer][0]].sliding_window or 0
        stated, cap, sinks = (options.pop(name, None) for name in ("sliding_window", "softcap", "s_aux"))
        if (stated or window) != window and stated < self.shape.max_positions:
            raise refusal(self.config, f"gives layer {layer} a window of {stated}, which its config does not state")
        options |= {
            "attention_mask": attention_mask,
            "is_causal": None if options.get("is_causal") in (None, True) else 1,
        }
        for name, value in options.items():
            if name not in _INERT and (isinstance(value, Tensor) or value):
                raise refusal(self.config, f"gives its attention `{name}`, which ours would ignore")
        rule = AttentionRule(window, float(cap or 0), None if sinks is None else sinks.data.float().flatten())
        return self.shape.head_dim**-0.5 if scaling is None else float(scaling), rule

    def _store(self, whole: Projections, pool: BlockPool, slots: Tensor) -> None:
        rows = torch.arange(slots.numel(), device=self.device) // slots.shape[2]
        places = slots.flatten() % len(pool.keys)  # the spare last slot takes what has none
        self.kernels.copy_rows(whole.key.flatten(0, 1), whole.value.flatten(0, 1), rows, pool, places)


@dataclass(frozen=True)
class _Source:
    """A layer's inner values, found by calling its attention module again."""

    runner: StockRunner
    module: nn.Module
    call: Any  # the module's arguments and keywords
    layer_call: Any  # those of the decoder layer around it
    rotations: list[Any]  # each call of a rotary module, with its result
    queries: Tensor
    given: int

    @functools.cached_property
    def _arguments(self) -> dict[str, Any]:
        names = inspect.signature(self.module.forward).parameters
        return dict(zip(names, self.call[0], strict=False)) | self.call[1]

    def residual(self) -> Tensor:
        arguments, keywords = self.layer_call or ((), dict[str, Any]())
        stream = arguments[0] if arguments else keywords.get("hidden_states")
        if not isinstance(stream, Tensor) or stream.shape[:-1] != (1, len(self.queries)):
            raise KVCError("This model's layers take no plain residual stream. Use a method that needs none.")
        return stream[0]

    def hidden(self) -> Tensor:
        return self._arguments["hidden_states"][0]

    def project(self, hidden: Tensor) -> tuple[Tensor, Tensor]:
        arguments = self._arguments | {"hidden_states": hidden[None]}
        for name in (name for name in ("position_ids", "cache_position") if arguments.get(name) is not None):
            arguments[name] = arguments[name][..., -len(hidden) :]
        if (rotation := arguments.get("position_embeddings")) is not None:
            if not isinstance(rotation, tuple):
                raise KVCError("This model's RoPE cannot be left out of its queries. Use another method.")
            still = rotation[0].new_ones(1, len(hidden), rotation[0].shape[-1])
            arguments["position_embeddings"] = still, torch.zeros_like(still)
        with attending(lambda _, query, key, *__, **___: _stop_with((query, key))):
            query, key = _until_reached(lambda: self.module.forward(**arguments))
        return query[0].transpose(0, 1), key[0].transpose(0, 1)

    def output_weight(self) -> Tensor:
        shape = self.runner.shape
        child: Any
        for child in (child for name, child in self.module.named_children() if name in _OUTPUT_NAMES):
            weight = (
                child.weight.data.T if type(child).__name__ == "Conv1D" else getattr(child, "weight", torch.empty(0))
            )
            if weight.shape == (shape.hidden_size, shape.query_heads * shape.head_dim) and weight.itemsize > 1:
                return weight.data
        raise KVCError("This model's attention has no plain output projection. Use a method that needs none.")

    def rotation(self, positions: Tensor, dtype: torch.dtype | None = None) -> Rotation:
        """It is checked against the layer's own last queries, as some layers turn other pairs of channels, or none."""
        own, last = self._arguments.get("position_embeddings"), slice(-8, None)
        if own is None and getattr(self.runner.config, "rope_parameters", None) and not self.rotations:
            raise KVCError("This model applies RoPE inside its attention, where it cannot be read. Use another method.")
        plain, queries = self.project(self.hidden()[last])[0].float(), self.queries[last].float()
        if own is None or (plain - queries).norm() < 0.02 * queries.norm():
            return ()
        call: Any = next((call for call in self.rotations if call[3][0] is own[0]), [None] * 4)
        module, arguments, keywords, _ = call
        cos, sin = (part[0, last].float() for part in own)
        fitting = (n for n in (1, 2) if n * cos.shape[1] <= plain.shape[2])  # a module gives each angle twice, or once
        errors = {n: (rotate(plain, cos.repeat(1, n), sin.repeat(1, n)) - queries).norm() for n in fitting}
        copies = next((n for n, error in errors.items() if error < 0.02 * queries.norm()), None)
        if module is None or copies is None:
            raise KVCError("This model's RoPE pairs its channels in another way than Llama's. Use another method.")
        named = (
            dict(zip(inspect.signature(type(module).forward).parameters, [module, *arguments], strict=False)) | keywords
        )
        named = {name: value for name, value in named.items() if name != "self"} | {"position_ids": positions[None]}
        if dtype:  # a rotary module answers in the type of its first argument
            first = next(iter(named))
            named[first] = named[first][..., :1].to(dtype)
        with give_own_lengths(self.runner.model, torch.full((len(positions),), self.given, device="cpu")):
            return tuple(part[0].repeat(1, copies) for part in module.forward(**named))

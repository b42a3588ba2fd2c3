"""The method `triattention`."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import torch
from torch import Tensor

from kvc import Calibration, Held, KVCError, LayerView, Method, Prompt, Triggers, require_int

_OFFSETS = 17  # the future queries stand 1, 2, 4, ..., 65,536 positions ahead
_CHARACTERS_PER_TOKEN = 32  # a bound, so that a huge file is not read to its end

Tensors = dict[str, Tensor]


@dataclass(frozen=True, kw_only=True)
class TriAttention(Method):
    """`triattention` keeps the keys that a typical query will meet at later positions (arXiv 2604.04921).

    It reads no queries while it decodes. It takes each pair of channels that RoPE turns as a complex number, and
    calibrates once: it notes each query head's mean query before RoPE, and each pair's mean modulus. A key's score is
    its product with that mean query, averaged over the positions 1, 2, 4, ..., 65,536 ahead. To that it adds each
    pair's modulus, times the amount by which the queries' mean modulus exceeds the modulus of their mean. Scores are
    standardised in each query head, and a group takes their maximum.

    It differs from the authors' code in these ways:

    - They always calibrate on a separate text. Name a `calibration_file` to compare with their results, since a short
      prompt has few queries.
    - They always pin the prompt. We never pass the budget for it: a prompt of C tokens or more is not pinned, and is
      cut to C at once. A question that is hidden from the compression is never pinned.
    - They break ties by noise. We keep the later entry, so a result depends on no draw.
    - Channels and layers that RoPE leaves alone count as pairs of frequency 0. A model with no RoPE in the layers that
      methods see, such as GPT-2, is refused. Where the frequencies follow the sequence's length, we use the prompt's.
    - With `key_bits` or `value_bits`, the steps between cuts count from the prompt's end, because each cut also
      quantises the new entries.
    """

    calibration_file: str | None = None
    """A text in UTF-8 whose queries stand for those to come. It is fed once for all prompts. Without one, each prompt
    is its own calibration text.
    """
    calibration_tokens: int = 32768
    """The most tokens of that file that are fed. The model's context limits them too."""
    calibration_hash: str | None = field(default=None, init=False)
    """The hash of that text, which is set for you. It enters the key of stored results."""
    pin_prompt: bool = True
    """Whether a prompt that is shorter than C is kept whole. It counts towards C."""
    average_layers: bool = True
    """Whether scores are averaged over the layers, so that all layers keep the same positions."""
    compress_every: int = 128
    """A step that leaves so many entries beyond C cuts them back to C. With 0, only the prompt is compressed."""

    def __post_init__(self) -> None:
        require_int("calibration_tokens", self.calibration_tokens, 1)
        require_int("compress_every", self.compress_every, 0)
        if self.calibration_file is not None:
            object.__setattr__(self, "calibration_hash", hashlib.sha256(self._text.encode()).hexdigest()[:12])
        super().__post_init__()

    @cached_property
    def _text(self) -> str:
        remedy = "Name a file of text in UTF-8, or leave calibration_file unset to calibrate on each prompt."
        try:
            with Path(str(self.calibration_file)).expanduser().open(encoding="utf-8-sig") as file:
                text = file.read(self.calibration_tokens * _CHARACTERS_PER_TOKEN)
        except (OSError, ValueError, RuntimeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise KVCError(f"TriAttention cannot read {self.calibration_file}: {cause}. {remedy}") from error
        if not text.strip():
            raise KVCError(f"TriAttention finds no text in {self.calibration_file}. {remedy}")
        return text

    def triggers(self) -> Triggers | None:
        return Triggers(every=self.compress_every, once_full=True) if self.compress_every else None

    def calibration_pass(self) -> Calibration | None:
        return None if self.calibration_file is None else Calibration(self._text, self.calibration_tokens)

    def calibrate(self, layer: LayerView) -> Tensors:
        """Returns each query head's mean query, and the mean modulus of each of its pairs."""
        # At position 0 RoPE turns nothing, and leaves only the factor by which some models scale what it turns.
        at_start = layer.rotation(torch.zeros(1, dtype=torch.int64, device=layer.keys.device))
        by_head, pairs = layer.queries_before_rope.split(1, dim=1), _pairs(layer)
        means, moduli = [], []
        for own in by_head:  # one at a time, as a long text's queries are large in float32
            queries = layer.rotate(own.float(), *at_start)[..., pairs]
            means.append(queries.mean(0))
            moduli.append(torch.hypot(*queries.chunk(2, -1)).mean(0))
        return {"mean": torch.cat(means), "modulus": torch.cat(moduli)}

    def score_layer(self, layer: LayerView) -> Tensors:
        """Channels that RoPE leaves alone count as pairs of frequency 0."""
        still = layer.shape.head_dim // 2 - len(layer.frequencies)
        rope = {"pairs": _pairs(layer), "frequencies": torch.nn.functional.pad(layer.frequencies, (0, still))}
        return rope | self.calibrate(layer) if self.calibration_file is None else rope

    def carry_over(self, prompt: Prompt) -> Tensors:
        if not prompt.layer_scores["frequencies"].any():
            remedy = "Use another method for this model, such as r-kv."
            if prompt.length == 1:
                remedy = "A prompt of one token may not show it, so try a longer one."
            raise KVCError(
                "TriAttention scores by RoPE's frequencies, and finds no RoPE in the layers that it would compress. "
                + remedy
            )
        return prompt.layer_scores | (prompt.calibration or {})

    def score(self, prompt: Prompt) -> Tensor:
        """Only a prompt that is longer than the budget loses entries here, and such a prompt is not pinned."""
        carried, shape, scores = self.carry_over(prompt), prompt.shape, []
        copies = shape.cache_heads(self.layout) // shape.kv_heads
        for layer in range(shape.layers):
            keys = prompt.keys(layer).transpose(0, 1).repeat_interleave(copies, 0)[None]
            own = {name: part[layer : layer + 1] for name, part in carried.items()}
            scores.append(_scores(keys, own, prompt.length, torch.ones_like(keys[..., 0], dtype=torch.bool)))
        return self.join_layers(torch.cat(scores))

    def rescore(self, held: Held) -> Tensor:
        pinned = held.prompt_length if self.pin_prompt and held.prompt_length < held.budget else 0
        return _scores(held.keys, held.carried, held.length, held.positions >= pinned)

    def join_layers(self, scores: Tensor) -> Tensor:
        return scores.mean(0, keepdim=True).expand_as(scores) if self.average_layers else scores


def _pairs(layer: LayerView) -> Tensor:
    """The channels in a new order: each pair's real part, and then each pair's imaginary part."""
    channels, turned = torch.arange(layer.shape.head_dim, device=layer.keys.device), 2 * len(layer.frequencies)
    return torch.cat([channels[:turned].view(2, -1), channels[turned:].view(2, -1)], 1).flatten()


def _scores(keys: Tensor, carried: Tensors, fed: int, candidates: Tensor) -> Tensor:
    """From keys [layers, heads, n, head_dim], after `fed` tokens. What is no candidate scores infinity."""
    ahead = fed + 2 ** torch.arange(_OFFSETS, device=keys.device)
    angles = carried["frequencies"].double()[:, None, :, None] * ahead
    cos, sin = angles.cos().mean(-1).float(), angles.sin().mean(-1).float()
    real, imaginary = carried["mean"].chunk(2, -1)
    spread = carried["modulus"] - torch.hypot(real, imaginary)
    weights = torch.cat([real * cos - imaginary * sin, real * sin + imaginary * cos, spread], -1)
    paired = keys.gather(3, carried["pairs"][:, None, None].expand_as(keys)).float()
    features = torch.cat([paired, torch.hypot(*paired.chunk(2, -1))], -1)
    scores = weights.unflatten(1, (keys.shape[1], -1)) @ features.mT  # [layers, heads, group, n]

    counted = candidates[:, :, None]
    count = counted.sum(-1, keepdim=True)
    centred = (scores - (scores * counted).sum(-1, keepdim=True) / count) * counted
    deviation = (centred.square().sum(-1, keepdim=True) / count).sqrt().clamp(min=1e-6)
    return (centred / deviation).amax(2).masked_fill(~candidates, torch.inf)

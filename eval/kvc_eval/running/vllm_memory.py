"""What vLLM needs of a card. It sizes nothing to a pool that it is given, and fails only after the download."""

from dataclasses import dataclass
from functools import cached_property

from kvc import BLOCK_SIZE, GIB, Checkpoint, KVCError, largest_that_fits, needed_bytes

_LEAST_BATCH = 2048
_RUNTIME_BYTES = 3 * GIB // 2  # CUDA's context, vLLM's graphs, and its attention's workspace


def default_batched_tokens(total_bytes: int, card: str) -> int:
    """The tokens of one step that vLLM itself chooses."""
    return 16384 if total_bytes >= 70 * GIB and "a100" not in card.lower() else 8192


@dataclass(frozen=True)
class VllmPlan:
    checkpoint: Checkpoint
    itemsize: int
    max_sequences: int

    @cached_property
    def weights(self) -> int:
        config, shape = self.checkpoint.config, self.checkpoint.shape
        weights = needed_bytes(config, shape, self.itemsize, 1)["weights"]
        if shape.fused and getattr(config, "quantization_config", None) and not config.tie_word_embeddings:
            weights += shape.vocab_size * shape.hidden_size * self.itemsize  # we keep these on the host; vLLM does not
        return weights

    def beside_pool(self, batched_tokens: int) -> int:
        shape = self.checkpoint.shape
        step = batched_tokens * (3 * shape.mlp_size + 4 * shape.hidden_size + shape.routed_size) * self.itemsize
        sampling = self.max_sequences * shape.vocab_size * 12
        return self.weights + max(step, sampling) + _RUNTIME_BYTES

    def batched_tokens(self, default: int, cache_tokens: int | None, longest: int, room: int) -> int:
        """vLLM's default, halved until a step fits beside the pool. An unfixed pool must hold the longest sequence."""
        shape, least = self.checkpoint.shape, max(_LEAST_BATCH, self.max_sequences)

        def needed(batched: int, tokens: int) -> int:
            blocks = shape.blocks(tokens) if cache_tokens else shape.whole_blocks(tokens)
            return self.beside_pool(batched) + blocks * shape.block_bytes(self.itemsize)

        batched, pool = max(default, least), cache_tokens or longest
        while needed(batched, pool) > room and batched > least:
            batched = max(batched // 2, least)
        if needed(batched, pool) <= room:
            return batched
        most = largest_that_fits(BLOCK_SIZE, pool, lambda tokens: needed(least, tokens) <= room, BLOCK_SIZE)
        if most is None:
            remedy = "Set model.path to a smaller model, or use a larger card."
        elif most >= longest:
            remedy = f"It fits with `engine.cache_tokens={most}`."
        else:
            remedy = (
                f"Only {most:,} tokens fit: lower max_prompt_tokens or max_new_tokens (for `kvc bench`, input_tokens) "
                "until a prompt and its answer are within that, and any engine.cache_tokens too."
            )
        raise KVCError(
            f"vLLM needs {needed(least, pool) / GIB:.1f} GiB with a pool of {pool:,} tokens, and may use "
            f"{room / GIB:.1f} GiB of the card. {remedy}"
        )

"""A compression whose method looks at drafts: compress, generate a few tokens, and compress the prompt again."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from kvc.engine.compress import Compress
from kvc.engine.feeding import Generate
from kvc.engine.snapshot import Snapshot
from kvc.methods.compression import Compression
from kvc.sampling import Rules


def compressed(
    whole: Snapshot,
    compression: Compression,
    draft_lengths: Sequence[int],
    stop_token_ids: Collection[int],
    stop_at_first_token: bool = True,
) -> tuple[Snapshot, list[Generate]]:
    """With the drafts, which the caller submits before anything that uses the result. They are greedy."""
    shape, trial, drafts = whole.recipe.shape, replace(compression, only_selects=True), list[Generate]()
    for length in draft_lengths:
        source = Compress(shape, whole, trial, tuple(drafts)).snapshot()
        drafts.append(
            Generate(shape, source, Rules(length + 1, stop_token_ids, stop_at_first_token), keeps_queries=True)
        )
    return Compress(shape, whole, compression, tuple(drafts)).snapshot(), drafts

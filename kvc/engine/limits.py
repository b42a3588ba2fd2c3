"""What the engine may use, and what it has done."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Limits:
    preempt: bool = False
    """False reserves each answer's room at admission. True admits whatever fits now, as a server does."""
    max_sequences: int = 256
    max_round_entries: int | None = None


@dataclass
class Counters:
    """What the engine has done, as `llm.counters` holds it."""

    prefills: int = 0
    """The number of prefills that were started."""
    steps: int = 0
    """The number of batched steps that fed tokens after a prefill."""
    max_batch: int = 0
    """The most sequences in one of those steps."""
    preemptions: int = 0
    """How often a running sequence had to give up its blocks."""
    compression_seconds: float = 0.0
    """The time in methods' hooks, and in choosing, copying and evicting entries. On a GPU it is the card's time."""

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
    prefills: int = 0
    steps: int = 0
    max_batch: int = 0
    preemptions: int = 0
    compression_seconds: float = 0.0
    """In methods' hooks, and in choosing, copying and evicting entries. On a GPU it is the card's time."""

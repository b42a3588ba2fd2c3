"""What a run's cells are judged by: its name, its direction, how its records are pooled, and how it is shown."""

import math
from dataclasses import dataclass

_LARGEST_EXPONENT = 700


@dataclass(frozen=True)
class Measure:
    name: str  # of its values in `Results`, and in the names of files
    noun: str  # of what differs, in a sentence
    title: str  # of what is shown
    plural: str
    overall: str  # the column for all subsets
    axis: str
    summary: str  # the title of its table of differences
    higher_is_better: bool = False
    limits: tuple[float, float] = (0.0, math.inf)
    form: str = ".3f"
    gap_form: str = ".3f"
    weight: str | None = None  # what a record counts for. With it subsets are pooled, and without it averaged
    exponential: bool = False  # e to the power of a mean is shown; a difference stays as it is
    minus: str = "Minus"  # begins the title of a difference
    notes: tuple[str, ...] = ()
    gap_notes: tuple[str, ...] = ()

    @property
    def sign(self) -> int:
        """Turns a difference into a lead."""
        return 1 if self.higher_is_better else -1

    def shown(self, mean: float) -> float:
        if not self.exponential:
            return mean
        return math.exp(mean) if mean < _LARGEST_EXPONENT else math.inf

    def mean_behind(self, shown: float) -> float:
        return math.log(shown) if self.exponential else shown


SCORE = Measure(
    name="score",
    noun="score",
    title="Score",
    plural="Scores",
    overall="Average",
    axis="Average score",
    summary="Average scores and differences",
    higher_is_better=True,
    limits=(0.0, 100.0),
    form=".2f",
    gap_form=".2f",
)
LOSS = Measure(
    name="loss",
    noun="loss",
    title="Perplexity",
    plural="Perplexities",
    overall="Pooled",
    axis="Perplexity, lower is better",
    summary="Perplexities, and differences in loss",
    gap_form=".4f",
    weight="scored_tokens",
    exponential=True,
    minus="Loss minus",
    notes=("Perplexity is e to the power of the loss, in nats, pooled over all scored tokens. Lower is better.",),
    gap_notes=("Differences are of the loss, in nats a token: +0.01 is a perplexity that is 1% higher, and so worse.",),
)
KL = Measure(
    name="kl",
    noun="KL",
    title="KL",
    plural="KL",
    overall="KL",
    axis="KL from the full cache",
    summary="KL from the full cache, in nats",
)
BY_NAME = {measure.name: measure for measure in (SCORE, LOSS, KL)}

"""The subsets, as data. LongBench was built and labelled by Bai et al. (2023) and its source sets' authors."""

from collections.abc import Iterable
from dataclasses import dataclass

from kvc import KVCError, unknown


@dataclass(frozen=True)
class Subset:
    name: str
    title: str
    category: str
    metric: str
    new_tokens: int
    records: int = 200
    chat: bool = True
    first_line_only: bool = False

    @property
    def has_question(self) -> bool:
        return self.name not in ("gov_report", "multi_news", "vcsum", "passage_count", "lcc")


SINGLE, MULTI, SUMMARY, FEW_SHOT = "Single-Doc. QA", "Multi-Doc. QA", "Summarization", "Few-shot Learning"
_PAPER = [
    Subset("narrativeqa", "NrtvQA", SINGLE, "f1", 128),
    Subset("qasper", "Qasper", SINGLE, "f1", 128),
    Subset("multifieldqa_en", "MF-en", SINGLE, "f1", 64, records=150),
    Subset("hotpotqa", "HotpotQA", MULTI, "f1", 32),
    Subset("2wikimqa", "2WikiMQA", MULTI, "f1", 32),
    Subset("musique", "Musique", MULTI, "f1", 32),
    Subset("gov_report", "GovReport", SUMMARY, "rouge", 512),
    Subset("qmsum", "QMSum", SUMMARY, "rouge", 512),
    Subset("multi_news", "MultiNews", SUMMARY, "rouge", 512),
    Subset("trec", "TREC", FEW_SHOT, "class", 64, chat=False, first_line_only=True),
    Subset("triviaqa", "TriviaQA", FEW_SHOT, "f1", 32, chat=False, first_line_only=True),
    Subset("samsum", "SAMSum", FEW_SHOT, "rouge", 128, chat=False, first_line_only=True),
    Subset("passage_count", "PCount", "Synthetic", "count", 32),
    Subset("passage_retrieval_en", "PRe", "Synthetic", "retrieval", 32),
    Subset("lcc", "Lcc", "Code", "code", 64, records=500, chat=False),
    Subset("repobench-p", "RB-P", "Code", "code", 64, records=500, chat=False),
]
_CHINESE = [
    Subset("multifieldqa_zh", "MF-zh", "Chinese", "f1_zh", 64),
    Subset("dureader", "DuReader", "Chinese", "rouge_zh", 128),
    Subset("vcsum", "VCSum", "Chinese", "rouge_zh", 512),
    Subset("lsht", "LSHT", "Chinese", "class", 64, chat=False, first_line_only=True),
    Subset("passage_retrieval_zh", "PRe-zh", "Chinese", "retrieval", 32),
]
DEMO = Subset("passwords", "Passwords", "Not LongBench", "recall", 6, records=10, chat=False, first_line_only=True)

OFFICIAL_DATA = "LongBench v1"
PAPER_SUBSETS = [subset.name for subset in _PAPER]
_LONGBENCH_E = [f"{name}_e" for name in PAPER_SUBSETS if name not in ("narrativeqa", "musique", "qmsum")]
_RECORDS_IN_E = {"qasper": 224, "multifieldqa_en": 150, "multi_news": 294}
GROUPS = {"paper": PAPER_SUBSETS, "all": [s.name for s in _PAPER + _CHINESE], "longbench-e": _LONGBENCH_E}
_BY_NAME = {subset.name: subset for subset in [*_PAPER, *_CHINESE, DEMO]}
NAMES = [*GROUPS["all"], *_LONGBENCH_E, DEMO.name]


def subset_named(name: str) -> Subset:
    """A subset of LongBench-E, such as hotpotqa_e, has the settings of the one that it resamples."""
    if name not in NAMES:
        raise KVCError(unknown("subset", name, [*NAMES, *GROUPS]))
    return _BY_NAME[name.removesuffix("_e")]


def whole_sizes(name: str) -> list[int]:
    """The records of a whole subset. LongBench-E's predictions are saved under the plain names, so both count there."""
    spec = subset_named(name)
    sizes = [spec.records] if name == spec.name else []
    if f"{spec.name}_e" in _LONGBENCH_E:
        sizes.append(_RECORDS_IN_E.get(spec.name, 300))
    return list(dict.fromkeys(sizes))


def expand_subsets(names: Iterable[str]) -> list[str]:
    expanded = list(dict.fromkeys(member for name in names for member in GROUPS.get(name.lower(), [name.lower()])))
    for name in expanded:
        subset_named(name)
    return expanded

"""Stored runs with chosen scores, for the report's tests and for measuring it at full size."""

from kvc_eval.config import default_settings, shipped
from kvc_eval.store.identity import CellInfo, RunInfo
from kvc_eval.store.writer import Writer

MISTRAL = shipped("model", "mistral-7b-instruct-v0.2")
PAPERS_SETTINGS = {
    "model": f"{MISTRAL['hub_id']}@made-up",
    "dtype": "float16",
    "engine": "kvc",
    "protocol": "paper",
    "wrapper": "none",
    "max_prompt_tokens": 31500,
    "max_new_tokens": None,
    "question": "visible",
    "data": "LongBench v1",
    "prompts": "official",
    "code_similarity": "levenshtein",
}


def cell(method, cache_size=None, rate=None, **settings):
    return CellInfo(method, cache_size, rate, default_settings(method) | settings)


def store(folder, info, scores, label="made-up", pred="words", kl=None, rows=None, layout=None, **settings):
    """`scores` holds a list for each subset; None leaves a record out. `rows` gives a record's further fields."""
    facts = {"device": "none", "backend": "none", "versions": {}} | ({"layout": layout} if layout else {})
    writer = Writer(folder, RunInfo(PAPERS_SETTINGS | settings, label), facts)
    for subset, values in scores.items():
        for index, score in enumerate(values):
            row = {
                "pred": pred,
                "answers": ["secret answer"],
                "all_classes": None,
                "length": 1,
                "_id": str(index),
                "dataset": subset,
            }
            row |= {
                "index": index,
                "score": score and float(score),
                "kv_bytes": (info.cache_size or 4096) << 17,
                "record_hash": "0" * 16,
            }
            if rows:
                row |= rows(index)
            if score is not None:
                writer.store(info, row | ({} if kl is None else {"kl": kl * (1 + index), "top1_agreement": 0.5}))

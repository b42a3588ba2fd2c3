"""Seeded random workloads that mix every feature of a request, by public names alone, so that a release can run them.

    python workloads.py MODELS FIRST END

prints what each gives as JSON. MODELS is a folder that `save_models` has filled.
"""

import json
import random
import sys
from dataclasses import dataclass
from pathlib import Path

import kvc
import kvc_baselines as baselines

import tiny

MODELS = {
    "llama": ("llama", {}),
    "gpt2": ("gpt2", {}),
    "windows": ("qwen2", {"use_sliding_window": True, "sliding_window": 20, "max_window_layers": 1}),
    "stock": ("gemma2", {}),
    "dynamic": ("llama", {"max_position_embeddings": 96, "rope_parameters": {"rope_type": "dynamic", "factor": 4.0}}),
}


@dataclass(frozen=True, kw_only=True)
class Halving(kvc.KVCompress):
    def fits(self, length, cache_size):
        return False

    def rewrite(self, kept, prompt):
        return kept.keys, kept.values / 2


def save_models(folder):
    for name, (family, sizes) in MODELS.items():
        tiny.save(folder / name, family, **sizes)
    return folder


def method(draw):
    size, every = draw.choice([32, 40, 64, 200]), draw.choice([0, 1, 5, 16])
    budget = draw.choice([{"cache_size": size}] * 3 + [{"evicted_share": 0.6}, {"compression_rate": 1}])
    bits = {"key_bits": draw.choice([4, 8]), "value_bits": draw.choice([None, 4, 8])}
    # Narrow cells that share out blocks keep other entries now than in a release's float32 run, so none is here.
    return draw.choice([
        None,
        kvc.KVCompress(compress_every=every, compress_after_tokens=draw.choice([0, 7]), **budget),
        kvc.KVCLookahead(draft_tokens=draw.choice([3, 16]), compress_every=every, **budget),
        kvc.KVCCompact(draft_tokens=4, key_bits=None, value_bits=None, **budget),
        Halving(cache_size=size),
        draw.choice(list(tiny.METHODS.values()))(**budget),
        draw.choice(tiny.TODAYS)(**budget),
        draw.choice([baselines.TOVA, baselines.RKV, baselines.StreamingLLM])(compress_every=every, **budget),
        baselines.SnapKV(layout=draw.choice(["grouped", "repeated"]), **budget, **bits),
        baselines.TOVA(compress_every=every, cache_size=16, **bits),
        baselines.Random(cache_size=5),
    ])  # fmt: skip


def requests(draw, chat):
    made = []
    for group in range(draw.randint(1, 3)):
        prompt, methods = (
            tiny.prompt(draw.randint(1, 130), draw.random()),
            [method(draw) for _ in range(draw.randint(1, 4))],
        )
        stops = {"stop_token_ids": draw.sample(range(256), 6), "stop_at_first_token": draw.random() < 0.5}
        max_new_tokens, question = draw.randint(1, 24), draw.choice([0, 0, 9, 35])
        for _ in range(draw.choice([1, 1, 1, 3])):
            samples = draw.choice([1, 1, 1, 3])
            request = kvc.Request(
                prompt,
                methods,
                max_new_tokens,
                question_ids=tiny.prompt(question, draw.random()),
                fidelity=draw.random() < 0.3,
                fidelity_only=[index for index in range(len(methods)) if draw.random() < 0.2],
                sampling=kvc.Sampling(draw.choice([0, 0, 1.2]), top_k=draw.choice([0, 5]), seed=draw.randrange(9)),
                samples=samples,
                skipped={(draw.randrange(len(methods)), draw.randrange(samples))} if draw.random() < 0.2 else (),
                ignore_first_stop=draw.random() < 0.2,
                shares_prefill=group,
                chat=chat,
                shows_kept=True,
                tag=len(made),
                **stops,
            )
            made.append(request)
    return made


def outcome(result):
    request = result.request
    if isinstance(result, kvc.Failure):
        raise result.error
    method = request.methods[result.cell]
    found = {"tokens": result.token_ids, "kl": result.step_kl, "agreement": result.top1_agreement}
    found |= {"bytes": result.kv_bytes, "kept": result.kept.sum((0, 1)).tolist(), "peak": result.peak_kv_bytes}
    found |= {"question": len(request.question_ids), "method": type(method).__name__}
    return f"{request.tag}/{result.cell}/{result.sample}", found


def run(models, seeds):
    llms, found = {}, {}
    for seed in seeds:
        draw = random.Random(seed)
        name, most = draw.choice([*MODELS, "llama", "llama"]), draw.choice([2, 256, 256])
        if (name, most) not in llms:
            llms[name, most] = kvc.LLM(models / name, "float32", "cpu", max_sequences=most, say=lambda *_: None)
        llm = llms[name, most]
        asked = requests(draw, kvc.ChatFrame.of(llm.tokenizer))
        llm.cache_tokens = draw.choice([896, 896, 16384])
        found[seed] = {"model": name, "rows": dict(map(outcome, llm.stream(asked)))}
        assert llm.pool.used == 0
    return found


if __name__ == "__main__":
    results = run(Path(sys.argv[1]), range(int(sys.argv[2]), int(sys.argv[3])))
    json.dump(results | {"code": kvc.__file__}, sys.stdout)

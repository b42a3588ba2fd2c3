"""Our largest batches beside the paper's on the L4. They depend on the pool, so a tiny random model will do.

Long prompts are limited by admission: the next one must fit uncompressed. Short ones are limited by the first step, in
which every head needs one more block: 17,600 / (128 + 16) is 122. Each difference from the paper is one sequence that
misses by under 0.7% of the pool, whose exact size the paper does not give.
"""

import tempfile

import torch
from transformers import LlamaConfig, LlamaForCausalLM

import kvc
from kvc.rows.answering import Answering
from kvc_eval.report.tables.paper import published

POOL, PROMPTS, OUTPUT_TOKENS = 17600, 256, 500


def largest_first_batch(llm: kvc.LLM, length: int, rate: int) -> int:
    """Over the first 32 steps. Every sequence is at its smallest then."""
    method = kvc.KVCompress(
        compression_rate=rate, protected_window=32, compress_on_prefill=True, compress_on_pressure=True
    )
    requests = [kvc.Request([1] * length, [method], OUTPUT_TOKENS)] * PROMPTS
    llm.counters = kvc.Counters()
    run = Answering(llm._for_requests(requests, llm._workload(requests)), llm._chat)
    run.add(requests)
    while llm.counters.steps < 32:
        run.advance()
    run.close()
    return llm.counters.max_batch


def main() -> None:
    torch.manual_seed(0)
    config = LlamaConfig(
        vocab_size=16,
        hidden_size=8,
        intermediate_size=8,
        num_hidden_layers=2,
        num_attention_heads=2,
        max_position_embeddings=8192,
    )
    with tempfile.TemporaryDirectory() as folder:
        LlamaForCausalLM(config).save_pretrained(folder)
        llm = kvc.LLM(folder, cache_tokens=POOL, preempt=True)
    rows = published("max_batch").query("gpu == 'L4' and system == 'kv-compress'")
    table = rows.pivot_table(index="input_tokens", columns="compression_rate", values="max_batch_size")
    print("Ours (published)\n\n| Input |", " | ".join(f"{rate:g}x" for rate in table.columns), "|\n|" + "--:|" * 8)
    for length, theirs in table.iterrows():
        pairs = (f"{largest_first_batch(llm, length, int(rate))} ({size:g})" for rate, size in theirs.items())
        print(f"| {length:,} | {' | '.join(pairs)} |", flush=True)


if __name__ == "__main__":
    main()

# @package _global_
# Twelve methods on a sample of LongBench. It is small enough for a CPU.
defaults:
  - override /model: smollm2-135m
  - override /data: longbench
  - _self_

model:
  label: SmolLM2-135M, a small model
methods: [full, streaming-llm, h2o, snapkv, pyramidkv, ada-snapkv, kvc-w8-l2, expected-attention, defensive-kv, kvzip,
          kvc-lookahead, kvc-compact]
cache_sizes: [64, 128]
subsets: [all, hotpotqa_e, trec_e]
max_prompt_tokens: 512
max_new_tokens: 16
fidelity: true

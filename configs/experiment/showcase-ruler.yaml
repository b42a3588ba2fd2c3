# @package _global_
# Twelve methods on generated RULER. It is small enough for a CPU.
defaults:
  - override /model: smollm2-135m
  - override /data: ruler
  - _self_

model:
  label: SmolLM2-135M, a small model
methods: [full, streaming-llm, h2o, snapkv, pyramidkv, ada-snapkv, kvc-w8-l2, expected-attention, defensive-kv, kvzip,
          kvc-lookahead, kvc-compact]
cache_sizes: [64, 128]
data:
  lengths: [1024]
limit: 5
max_new_tokens: 40

# @package _global_
# The committed run of perplexity. data.path names the text.
defaults:
  - override /model: smollm2-360m
  - override /data: perplexity
  - _self_

model:
  label: SmolLM2-360M
methods: [full, streaming-llm, snapkv, kvc-w8-l2, kvzip, kvc-replay, fp8, kivi, turboquant, quest]
cache_sizes: [128]
method:
  snapkv:
    layout: grouped
data:
  continuation: 128
limit: 6

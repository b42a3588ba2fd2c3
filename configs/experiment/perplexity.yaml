# @package _global_
# Evictors, quantisers and sparse reading on WikiText-2. It is small enough for a CPU.
defaults:
  - override /model: smollm2-135m
  - override /data: perplexity
  - _self_

data:
  path: Salesforce/wikitext
  config: wikitext-2-raw-v1
methods: [full, streaming-llm, snapkv, kvc-w8-l2, quest, fp8, kivi, turboquant]
cache_sizes: [128, 512]
limit: 16

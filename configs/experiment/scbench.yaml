# @package _global_
# SCBench's 12 subsets in multi-turn mode. Its authors' baselines keep 4,096 entries.
defaults:
  - override /model: llama-3.1-8b-instruct
  - override /data: scbench
  - _self_

methods: [full, streaming-llm, snapkv, kvc-w8-l2]
cache_sizes: [4096]

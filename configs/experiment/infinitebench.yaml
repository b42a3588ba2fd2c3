# @package _global_
# InfiniteBench's 12 subsets, each cut in the middle to the model's context.
defaults:
  - override /model: llama-3.1-8b-instruct
  - override /data: infinitebench
  - _self_

methods: [full, streaming-llm, snapkv, kvc-w8-l2]
cache_sizes: [1024, 4096]

# @package _global_
# RULER's 13 tasks at 4,096 tokens. data.lengths=[N] generates six of them instead, offline.
defaults:
  - override /model: llama-3.1-8b-instruct
  - override /data: ruler
  - _self_

methods: [full, streaming-llm, snapkv, kvc-w8-l2]
cache_sizes: [128, 512, 2048]

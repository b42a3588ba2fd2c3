# @package _global_
# LongBench v2 by its official protocol, without chain of thought.
defaults:
  - override /model: llama-3.1-8b-instruct
  - override /data: longbench-v2
  - _self_

methods: [full, streaming-llm, snapkv, kvc-w8-l2]
cache_sizes: [1024, 4096]

# @package _global_
# GPT-2 recalls passwords from generated filler. This is not LongBench.
defaults:
  - override /model: gpt2
  - override /data: demo
  - _self_

subsets: [passwords]
methods: [full, streaming-llm, h2o, snapkv, ada-snapkv, kvc-w8-l2]
cache_sizes: [16, 32, 64, 128]
method:
  h2o: &short_window
    window: 8
  snapkv: *short_window
  ada-snapkv: *short_window

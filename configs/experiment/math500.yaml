# @package _global_
# Long sampled answers, compressed while they are decoded.
defaults:
  - override /model: qwen3-8b
  - override /data: math500
  - _self_

methods: [full, streaming-llm, r-kv, kvc-w8-l2]
cache_sizes: [512, 1024, 2048, 4096]
sampling:
  samples: 4
method:
  kvc-w8-l2: &while_decoding
    compress_every: 128
  kvc-w32-l2: *while_decoding
  kvc-w32-l1: *while_decoding
  kvc-full-l2: *while_decoding
  kvc-lookahead: *while_decoding
  kvc-compact: *while_decoding
  streaming-llm: *while_decoding
  tova: *while_decoding

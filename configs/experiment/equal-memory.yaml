# @package _global_
# Every method in the grouped layout, holding the same number of blocks.
defaults:
  - override /model: mistral-7b-instruct-v0.2
  - _self_

protocol: paper
methods:
  [full, random, streaming-llm, h2o, snapkv, pyramidkv, ada-snapkv, ada-pyramidkv,
   kvc-w32-l1, kvc-w32-l2, kvc-w8-l2, kvc-full-l2, kvc-lookahead]
cache_sizes: [128, 256, 512, 1024]
method:
  h2o: &equal
    layout: grouped
    whole_blocks: true
  snapkv: *equal
  pyramidkv: *equal
  ada-snapkv: *equal
  ada-pyramidkv: *equal
# With kvc-lookahead's drafts, the longest prompts need this much of a 24 GB card.
engine:
  memory_utilization: 0.94

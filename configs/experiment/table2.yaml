# @package _global_
# The paper's Table 2: 37 rows.
defaults:
  - override /model: mistral-7b-instruct-v0.2
  - _self_

protocol: paper
methods: [full, h2o, snapkv, pyramidkv, ada-snapkv, ada-pyramidkv, kvc-w32-l1, kvc-w32-l2, kvc-w8-l2, kvc-full-l2]
cache_sizes: [128, 256, 512, 1024]

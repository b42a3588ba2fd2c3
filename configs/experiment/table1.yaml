# @package _global_
# The paper's Table 1, with the baselines' settings in the code that it names.
defaults:
  - override /model: llama-3.1-8b-instruct
  - _self_

protocol: paper
methods: [full, h2o, snapkv, pyramidkv, kvc-w8-l2]
cache_sizes: [128, 256, 512, 1024]
method:
  h2o:
    window: 8
    queries: window
  snapkv:
    window: 8
  pyramidkv:
    window: 8
    steps: layers
    flat_when_short: true

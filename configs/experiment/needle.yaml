# @package _global_
# A needle at five depths of four lengths. It needs no download but the model.
defaults:
  - override /model: smollm2-135m
  - override /data: needle
  - _self_

methods: [full, streaming-llm, snapkv, kvc-w8-l2]
cache_sizes: [128, 512]

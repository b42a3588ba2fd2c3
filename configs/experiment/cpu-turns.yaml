# @package _global_
# The committed run of conversations. Methods see the first question, and none of the later ones.
# It needs records with turns, such as data=examples.lockers.Lockers in a clone.
defaults:
  - override /model: smollm2-360m
  - override /data: custom
  - _self_

model:
  label: SmolLM2-360M
methods: [full, streaming-llm, snapkv, kvc-w8-l2, kvc-compact, kvzip, kvc-replay, kivi, quest]
cache_sizes: [128, 512]
method:
  snapkv:
    layout: grouped
question: visible
limit: 8

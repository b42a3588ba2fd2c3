# @package _global_
# The committed run of every way to shrink a cache, on generated RULER with the question hidden.
defaults:
  - families
  - override /model: smollm2-360m
  - _self_

model:
  label: SmolLM2-360M
data:
  lengths: [2048]
# The model scores little on the other generated tasks, even with the full cache.
subsets: [niah_single_1, niah_multikey_2, niah_multikey_3]
cache_sizes: [128, 256]
max_new_tokens: 40
limit: 8

# @package _global_
# For `kvc bench`: the paper's L4 runs. We inferred the pool from its largest batches.
defaults:
  - override /model: llama-3.1-8b-instruct
  - _self_

protocol: paper
input_tokens: [500, 1000, 2000, 4000, 6000, 8000, 10000, 12000, 14000]
engine:
  cache_tokens: 17600

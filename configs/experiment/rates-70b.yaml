# @package _global_
# The paper's accuracy by compression rate, compressing after every step.
defaults:
  - override /model: llama-3.1-70b-instruct-fp8
  - _self_

protocol: paper
methods: [full, kvc-w8-l2]
cache_sizes: []
compression_rates: [1, 2, 4, 8, 16, 32, 64]
method:
  kvc-w8-l2: &every_step
    compress_every: 1
  kvc-w32-l2: *every_step
  kvc-w32-l1: *every_step
  kvc-full-l2: *every_step
  kvc-lookahead: *every_step
  kvc-compact: *every_step
# What an 80 GB card holds. On a larger one, max_prompt_tokens=null gives the protocol's 32,000.
max_prompt_tokens: 28000
engine:
  memory_utilization: 0.99

# @package _global_
# Every way to shrink a cache, on RULER with the question hidden: fewer entries, fewer bits, fewer reads, and mixtures.
defaults:
  - override /model: llama-3.1-8b-instruct
  - override /data: ruler
  - _self_

methods:
  - full
  - snapkv
  - kvzip
  - kvc-compact
  - kvc-replay
  - fp8
  - kivi
  - kivi(bits=4)
  - turboquant
  - kvzip(codec=kivi(bits=4))
  - kvzip(codec=turboquant)
  - quest
  - quest(codec=fp8)
cache_sizes: [256, 512, 1024]
method:
  snapkv:
    layout: grouped

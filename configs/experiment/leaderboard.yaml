# @package _global_
# Every evictor that ships, on RULER at kvpress's shares, with the question hidden.
defaults:
  - override /model: llama-3.1-8b-instruct
  - override /data: ruler
  - _self_

methods:
  [full, random, streaming-llm, h2o, snapkv, pyramidkv, ada-snapkv, ada-pyramidkv, tova, keydiff, expected-attention,
   critical-kv, defensive-kv, kvzip, kvzip-plus, r-kv, triattention, kvc-w32-l1, kvc-w32-l2, kvc-w8-l2,
   kvc-full-l2, kvc-lookahead, kvc-compact, kvc-replay]
cache_sizes: []
evicted_shares: [0.25, 0.5, 0.75, 0.875]
method:
  h2o: &as_in_kvpress
    layout: grouped
  snapkv: *as_in_kvpress
  pyramidkv: *as_in_kvpress
  ada-snapkv: *as_in_kvpress
  ada-pyramidkv: *as_in_kvpress

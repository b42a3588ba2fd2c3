# `kvc bench`, with the paper's settings.
defaults:
  - bench_schema
  - common
  - _self_
  - experiment: null

methods: [kvc-w8-l2]
cache_sizes: []
compression_rates: [1, 2, 4, 8, 16, 32, 64]
method:
  kvc-w8-l2: &serving
    protected_window: 32
    compress_on_prefill: true
    compress_on_pressure: true
  kvc-w32-l2: *serving
  kvc-w32-l1: *serving
  kvc-full-l2: *serving
  kvc-lookahead: *serving
  kvc-compact: *serving

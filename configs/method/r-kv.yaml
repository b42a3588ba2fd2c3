r-kv:
  _target_: kvc_baselines.RKV
  window: 8
  pooling: 7
  importance_weight: 0.07
  threshold: 0.5
  compress_every: 128
  min_cache_size: 128
  key_bits: null
  value_bits: null

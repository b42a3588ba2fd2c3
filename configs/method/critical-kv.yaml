critical-kv:
  _target_: kvc_baselines.CriticalKV
  window: 64
  pooling: 5
  alpha: 0.2
  first_stage: 0.5
  epsilon: 0.0001
  min_cache_size: 128
  key_bits: null
  value_bits: null

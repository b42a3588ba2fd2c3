defensive-kv:
  _target_: kvc_baselines.DefensiveKV
  window: 32
  pooling: 5
  across_layers: false
  min_cache_size: 128
  key_bits: null
  value_bits: null

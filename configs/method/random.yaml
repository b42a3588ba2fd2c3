random:
  _target_: kvc_baselines.Random
  layout: grouped
  seed: 0
  window: 0
  min_cache_size: 128
  key_bits: null
  value_bits: null

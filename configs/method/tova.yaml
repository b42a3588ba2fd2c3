tova:
  _target_: kvc_baselines.TOVA
  compress_every: 0
  min_cache_size: 128
  key_bits: null
  value_bits: null

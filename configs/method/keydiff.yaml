keydiff:
  _target_: kvc_baselines.KeyDiff
  min_cache_size: 128
  key_bits: null
  value_bits: null

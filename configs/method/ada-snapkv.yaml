ada-snapkv:
  _target_: kvc_baselines.AdaSnapKV
  layout: repeated
  window: 32
  pooling: 7
  alpha: 0.5
  whole_blocks: false
  min_cache_size: 128
  key_bits: null
  value_bits: null

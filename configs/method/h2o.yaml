h2o:
  _target_: kvc_baselines.H2O
  layout: repeated
  window: 32
  pooling: 1
  queries: all
  whole_blocks: false
  min_cache_size: 128
  key_bits: null
  value_bits: null

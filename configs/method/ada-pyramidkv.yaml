ada-pyramidkv:
  _target_: kvc_baselines.AdaPyramidKV
  layout: repeated
  window: 32
  pooling: 7
  steps: layers-1
  flat_when_short: false
  alpha: 0.5
  whole_blocks: false
  min_cache_size: 128
  key_bits: null
  value_bits: null

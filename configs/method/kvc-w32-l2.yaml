kvc-w32-l2:
  _target_: kvc.KVCompress
  window: 32
  power: 2
  pooling: 7
  excluded_window: 0
  protected_window: null
  compress_every: 0
  compress_after_tokens: 0
  compress_on_prefill: false
  compress_on_pressure: false
  min_cache_size: 128
  key_bits: null
  value_bits: null

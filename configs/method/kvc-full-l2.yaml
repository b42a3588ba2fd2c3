kvc-full-l2:
  _target_: kvc.KVCompress
  window: null
  power: 2
  pooling: 1
  excluded_window: 10
  protected_window: 32
  compress_every: 0
  compress_after_tokens: 0
  compress_on_prefill: false
  compress_on_pressure: false
  min_cache_size: 128
  key_bits: null
  value_bits: null

kvc-lookahead:
  _target_: kvc.KVCLookahead
  window: 32
  power: 2
  pooling: 7
  excluded_window: 0
  protected_window: null
  draft_tokens: 16
  draft_weight: 4.0
  history_weight: 32.0
  compress_every: 0
  compress_after_tokens: 0
  compress_on_prefill: false
  compress_on_pressure: false
  min_cache_size: 128
  key_bits: null
  value_bits: null

kvc-lookahead:
  _target_: kvc.KVCLookahead
  compress_every: 0
  compress_after_tokens: 0
  compress_on_prefill: false
  compress_on_pressure: false
  min_cache_size: 128

kvc-replay:
  _target_: kvc.KVCReplay
  codec: tiered
  sinks: 4
  window: 4
  chunk_size: 128
  ridge: 1.0
  fit_tokens: 1024
  logit_error: 1.0
  min_cache_size: 128

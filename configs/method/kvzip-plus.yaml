kvzip-plus:
  _target_: kvc_baselines.KVzipPlus
  sinks: 4
  chunk_size: 2048
  across_layers: true
  min_cache_size: 128
  key_bits: null
  value_bits: null

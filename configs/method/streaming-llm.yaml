streaming-llm:
  _target_: kvc_baselines.StreamingLLM
  layout: grouped
  sinks: 4
  compress_every: 0
  min_cache_size: 128
  key_bits: null
  value_bits: null

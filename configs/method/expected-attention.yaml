expected-attention:
  _target_: kvc_baselines.ExpectedAttention
  future_positions: 512
  sinks: 4
  epsilon: 0.0
  min_cache_size: 128
  key_bits: null
  value_bits: null

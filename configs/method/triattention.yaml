triattention:
  _target_: kvc_baselines.TriAttention
  calibration_file: null
  calibration_tokens: 32768
  pin_prompt: true
  average_layers: true
  compress_every: 128
  min_cache_size: 128
  key_bits: null
  value_bits: null

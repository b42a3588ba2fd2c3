streaming-llm:
  _target_: kvc_baselines.StreamingLLM
  layout: grouped
  sinks: 4
  min_cache_size: 128

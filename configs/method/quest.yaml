quest:
  _target_: kvc_baselines.Quest
  dense_layers: 2
  layout: grouped
  min_cache_size: 128

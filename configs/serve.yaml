# `kvc serve`. Its --help explains every key, from kvc_eval/config.py.
defaults:
  - serve_schema
  - common
  - _self_

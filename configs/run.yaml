# `kvc run`. Its --help explains every key, from kvc_eval/config.py.
defaults:
  - run_schema
  - common
  - _self_
  - experiment: null

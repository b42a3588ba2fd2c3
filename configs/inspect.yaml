# `kvc inspect`: the keys of `kvc run`, with record and out.
defaults:
  - inspect_schema
  - common
  - _self_
  - experiment: null

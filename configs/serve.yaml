# `kvc serve`. docs/guides/serving.md explains its keys.
defaults:
  - serve_schema
  - common
  - _self_

# `kvc run`. The types and meanings of all keys are in kvc_eval/config.py and docs/guides/running.md.
defaults:
  - run_schema
  - common
  - _self_
  - experiment: null

# @package _global_
# Multi-turn mode. For multi-request mode, set question=hidden history=none.
data:
  task: scbench
  repo: microsoft/SCBench
  revision: 283310bb8c5ba6909dd9a6b1be087d2937f76f6d
  prompts_url: https://raw.githubusercontent.com/microsoft/MInference/a045846dcf55e28650b2d6be49a4407f9645a4d7/scbench/eval_utils.py
  prompts_sha256: e0da91a622b841c3c4903b4ccf34edad0faea2ac0bafee30bd3d93e355c456ef # of the templates that are taken from it

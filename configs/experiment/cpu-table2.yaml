# @package _global_
# The committed run of Table 2's rows, on a model and at a length that a CPU can finish.
defaults:
  - table2
  - override /model: smollm2-360m
  - _self_

model:
  label: SmolLM2-360M
max_prompt_tokens: 2048
max_new_tokens: 32
fidelity: true
limit: 4

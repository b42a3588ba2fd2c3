# @package _global_
# Qwen3's settings for thinking.
chat:
  thinking: true
sampling:
  temperature: 0.6
  top_p: 0.95
  top_k: 20
data:
  task: aime

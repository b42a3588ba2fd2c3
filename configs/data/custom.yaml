# @package _global_
# Records of your own, with kvpress's prompt.
question: hidden
data:
  task: custom

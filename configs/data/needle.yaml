# @package _global_
question: hidden
data:
  task: needle
  lengths: [1000, 2000, 4000, 8000]
  depths: [0, 25, 50, 75, 100]

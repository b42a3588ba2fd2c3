# @package _global_
# Stands behind data=module.Class.
question: hidden
data:
  task: ???

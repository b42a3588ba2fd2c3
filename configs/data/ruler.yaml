# @package _global_
question: hidden
data:
  task: ruler
  repo: simonjegou/ruler
  revision: 24adceac8a0e6532936e8d721cd9e9084d2e4686

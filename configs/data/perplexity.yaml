# @package _global_
# Plain text in consecutive windows. Each length is a context to compress, and the continuation after it is scored.
data:
  task: perplexity
  lengths: [2048]
  continuation: 256

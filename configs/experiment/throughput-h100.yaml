# @package _global_
# For `kvc bench`: the paper's H100 runs. Its largest batches give a pool of 35,072 tokens;
# this is what fits an 80 GB card under both engines. vLLM keeps 2 GiB of embeddings there that we do not.
defaults:
  - override /model: llama-3.1-70b-instruct-fp8
  - _self_

protocol: paper
input_tokens: [500, 1000, 2000, 4000, 6000, 8000, 10000, 12000, 16000]
engine:
  cache_tokens: 30000

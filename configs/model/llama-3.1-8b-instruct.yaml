defaults: [model_schema, _self_]

name: llama-3.1-8b-instruct
hub_id: meta-llama/Meta-Llama-3.1-8B-Instruct
paper:
  wrapper: llama3
  max_prompt_tokens: 130000
  tokenizer_revision: 5206a32e0bd3067aef1ce90f5528ade7d866253f

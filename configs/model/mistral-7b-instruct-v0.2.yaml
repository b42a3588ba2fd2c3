defaults: [model_schema, _self_]

name: mistral-7b-instruct-v0.2
hub_id: mistralai/Mistral-7B-Instruct-v0.2
paper:
  wrapper: none
  max_prompt_tokens: 31500
  tokenizer_revision: b70aa86578567ba3301b21c8a27bea4e8f6d6d61

defaults: [model_schema, _self_]

name: llama-3.1-70b-instruct-fp8
hub_id: neuralmagic/Meta-Llama-3.1-70B-Instruct-FP8
paper:
  wrapper: llama3
  max_prompt_tokens: 32000 # our choice: the paper's H100 runs allow 33,000 tokens in all
  tokenizer_revision: 02ba52a9f4103a54ba80cfabf09adb3396a324b5
  drop_code_cue: true

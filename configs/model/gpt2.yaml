defaults: [model_schema, _self_]

name: gpt2
hub_id: openai-community/gpt2

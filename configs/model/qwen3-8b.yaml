defaults: [model_schema, _self_]

name: qwen3-8b
hub_id: Qwen/Qwen3-8B

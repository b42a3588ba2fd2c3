defaults: [model_schema, _self_]

name: qwen3-30b-a3b
hub_id: Qwen/Qwen3-30B-A3B

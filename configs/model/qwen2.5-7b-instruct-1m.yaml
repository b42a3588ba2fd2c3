defaults: [model_schema, _self_]

name: qwen2.5-7b-instruct-1m
hub_id: Qwen/Qwen2.5-7B-Instruct-1M

defaults: [model_schema, _self_]

name: deepseek-r1-distill-llama-8b
hub_id: deepseek-ai/DeepSeek-R1-Distill-Llama-8B

defaults: [model_schema, _self_]

name: smollm2-1.7b
hub_id: HuggingFaceTB/SmolLM2-1.7B-Instruct

defaults: [model_schema, _self_]

name: smollm2-360m
hub_id: HuggingFaceTB/SmolLM2-360M-Instruct

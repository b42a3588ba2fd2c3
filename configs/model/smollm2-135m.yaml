defaults: [model_schema, _self_]

name: smollm2-135m
hub_id: HuggingFaceTB/SmolLM2-135M-Instruct

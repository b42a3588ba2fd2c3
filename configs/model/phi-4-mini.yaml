defaults: [model_schema, _self_]

name: phi-4-mini
hub_id: microsoft/Phi-4-mini-instruct

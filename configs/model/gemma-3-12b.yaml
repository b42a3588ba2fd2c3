defaults: [model_schema, _self_]

name: gemma-3-12b
hub_id: google/gemma-3-12b-it

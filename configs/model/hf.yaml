defaults: [model_schema, _self_]

name: hf

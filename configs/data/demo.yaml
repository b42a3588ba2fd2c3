defaults: [data_schema, _self_]

generated: true
prompts: builtin

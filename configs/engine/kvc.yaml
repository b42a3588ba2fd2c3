defaults: [engine_schema, _self_]

name: kvc

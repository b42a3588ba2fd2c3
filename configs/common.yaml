defaults:
  - model: hf
  - data: longbench
  - engine: kvc
  - all_methods # every file in method/ and codec/
  - _self_
  - override hydra/job_logging: none

hydra:
  run:
    dir: .
  output_subdir: null
  hydra_logging: # Hydra's own notices, without every library's
    root:
      level: WARNING
    loggers:
      hydra:
        level: INFO
      hydra_plugins:
        level: INFO
  job:
    chdir: false
  sweep:
    # Named by time and number: submitit cannot take the brackets and quotes of overrides in a path.
    dir: ${results_dir}/.launches/${now:%Y%m%d-%H%M%S-%f}
    subdir: ${hydra.job.num}

defaults:
  - model: hf
  - data: longbench
  - engine: kvc
  - all_methods # every file in method/
  - optional launcher_defaults: ${hydra/launcher}
  - _self_
  - override hydra/job_logging: none

hydra:
  run:
    dir: .
  output_subdir: null
  job:
    chdir: false
  sweep:
    # Named by time and number: submitit cannot take the brackets and quotes of overrides in a path.
    dir: ${results_dir}/.launches/${now:%Y%m%d-%H%M%S-%f}
    subdir: ${hydra.job.num}

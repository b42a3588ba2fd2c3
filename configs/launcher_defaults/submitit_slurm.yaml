# @package hydra.launcher
# One GPU a job. A job that is preempted or out of time is requeued, and goes on from what it stored.
gpus_per_node: 1
cpus_per_task: 4
mem_gb: 64 # weights pass through the host a file at a time, and many clusters default to a few GB
timeout_min: 240
max_num_timeout: 30
signal_delay_s: 60
name: kvc
additional_parameters:
  requeue: true

# @package method
kivi:
  _target_: kvc_baselines.KIVI
  bits: 2
  group_size: 32
  residual: 128

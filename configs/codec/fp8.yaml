# @package method
fp8:
  _target_: kvc_baselines.FP8
  format: e4m3
  scale: 1.0

# @package method
turboquant:
  _target_: kvc_baselines.TurboQuant
  key_bits: 4
  value_bits: 4
  wide_layers: 2

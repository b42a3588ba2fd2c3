# @package method
tiered:
  _target_: kvc.Tiered
  key_bits: 3
  value_bits: 2
  fine_key_bits: 6
  fine_value_bits: 4
  fine_share: 0.2

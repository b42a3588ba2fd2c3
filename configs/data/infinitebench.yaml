# @package _global_
data:
  task: infinitebench
  repo: xinrongzhang2022/InfiniteBench
  revision: 90f0394333616266d9fe85824ceaf505093cbaa5
  prompts_url: https://raw.githubusercontent.com/OpenBMB/InfiniteBench/c27d624910c9d7f10794ba6dcdfdb036a2a7bc40/src/prompt.py
  prompts_sha256: 2f0ac86c678d34abacfc4d925a4677c4f737b087445fb29fb0e9dc943d8f3bb6 # of the templates that are taken from it

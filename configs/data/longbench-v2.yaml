# @package _global_
max_prompt_tokens: 120000
sampling:
  temperature: 0.1
data:
  task: longbench-v2
  repo: zai-org/LongBench-v2
  revision: 2b48e494f2c7a2f0af81aae178e05c7e1dde0fe9
  prompts_url: https://raw.githubusercontent.com/THUDM/LongBench/2e00731f8d0bff23dc4325161044d0ed8af94c1e/prompts/0shot.txt
  prompts_sha256: 68a162252bc9ff71d5d7abca3d69bb31aac3c35f832d657a2866f2018b8a6950

"""Stops `make test-gpu` where there is no card: the CUDA tests would pass in Triton's interpreter instead."""

import sys

import torch

import kvc

if obstacle := kvc.gpu_obstacle():
    sys.exit(f"make test-gpu cannot use this machine's GPU. {obstacle} `kvc doctor --report` records what it sees.")
if not torch.cuda.is_available():
    sys.exit("make test-gpu needs an NVIDIA GPU, and torch sees none. Without one, run `make test-cuda`.")

"""One interface and three back ends: plain PyTorch, C++ for CPUs and Triton for CUDA."""

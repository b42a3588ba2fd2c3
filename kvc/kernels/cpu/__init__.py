"""The C++ back end.

They use OpenMP, and are built for AVX-512 with and without bf16 dot products, for AVX2, and for any CPU. Their products
use weights that are packed ahead. On a CPU with AMX, bfloat16 products stay with PyTorch, which uses it.
"""

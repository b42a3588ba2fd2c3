// The avx512_bf16 library; setup.py gives its compiler flags.
#include "api.h"

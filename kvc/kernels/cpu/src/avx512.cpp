// The avx512 library; setup.py gives its compiler flags.
#include "api.h"

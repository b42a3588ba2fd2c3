// The avx2 library; setup.py gives its compiler flags.
#include "api.h"

// The portable library; setup.py gives its compiler flags.
#include "api.h"

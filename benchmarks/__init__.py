"""Measurements of speed and of fidelity. `make bench` runs `speed`."""

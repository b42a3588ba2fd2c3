"""Decides what is prefilled, forked, decoded, compressed and preempted, and when."""

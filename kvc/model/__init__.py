"""Runs a model's layers on the paged cache.

A layer of a fused family runs in two halves around our attention, so that the last layer can skip all tokens but the
last.
"""

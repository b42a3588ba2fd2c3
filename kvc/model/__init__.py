"""Runs a model's layers on the paged cache."""

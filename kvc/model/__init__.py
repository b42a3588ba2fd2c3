"""Loads transformers' models and runs their layers on the paged cache."""

"""Stored results. docs/reference/format.md describes the files."""

"""Stored results. docs/format.md describes the files."""

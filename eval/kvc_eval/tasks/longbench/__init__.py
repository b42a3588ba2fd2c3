"""The benchmark: its subsets, records, prompts and metrics."""

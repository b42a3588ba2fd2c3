"""Contexts, the four operations that make them, and the scheduler that runs those."""

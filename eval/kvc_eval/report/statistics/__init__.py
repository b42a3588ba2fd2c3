"""Intervals, paired tests, and the verdicts that rest on them."""

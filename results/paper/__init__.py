"""The numbers published by Rehg (2024), arXiv 2410.00161. None of them was measured here."""

"""Exits with 1 unless this interpreter is one that the project runs on. Any Python 3 can parse this file."""

import sys

if not (3, 11) <= tuple(sys.version_info)[:2] <= (3, 13):
    found = ".".join(map(str, tuple(sys.version_info)[:2]))
    sys.exit("KV-Compress needs Python 3.11 to 3.13, not " + found + ". Name another: make setup PYTHON=python3.12")

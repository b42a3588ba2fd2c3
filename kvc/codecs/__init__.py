"""Entries in fewer bits, by anyone's quantiser: the interface, its checks, and what its bytes come to."""

"""The checks of `kvc doctor --report`, the process that they run in, and the file that they fill."""

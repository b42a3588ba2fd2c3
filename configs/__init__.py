"""The Hydra config groups of `kvc run` and `kvc bench`."""

"""`kvc_eval.run` and `kvc_eval.report`: Python's values become the commands' own settings."""

"""A model for lm-evaluation-harness. Only this folder imports `lm_eval`, which is an extra."""

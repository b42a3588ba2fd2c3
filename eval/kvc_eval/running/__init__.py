"""From settings to stored predictions."""

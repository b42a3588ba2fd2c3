"""Files, JSON, escaping, the terminal, messages, and the loading of a user's own code."""

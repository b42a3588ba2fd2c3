"""`kvc serve`: OpenAI's protocol over the engine's contexts."""

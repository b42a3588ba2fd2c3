"""The pages: the report, and one record's inspection."""

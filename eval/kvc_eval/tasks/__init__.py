"""What a task is, and then each benchmark."""

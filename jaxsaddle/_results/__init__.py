"""What users get back, and the messages."""

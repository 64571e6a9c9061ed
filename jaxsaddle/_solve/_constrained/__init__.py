"""The driver of a constrained solve. Start at ``_loop``."""

"""The evidence at one point, and its classification. Start at ``_classification``."""

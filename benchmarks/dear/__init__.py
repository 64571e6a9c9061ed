"""Functions in NumPy, whose calls are what counts."""

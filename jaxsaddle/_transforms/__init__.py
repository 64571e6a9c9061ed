"""The optax transformations, one to a file."""

"""Functions that JAX cannot trace. Each call is taken to be dear, and each output to be noisy."""

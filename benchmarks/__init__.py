"""Speed, memory and reliability against peers. Run ``python -m benchmarks --help``."""

import os

# Some benchmarks start new processes, which need their share of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

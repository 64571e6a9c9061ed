"""Speed, memory and reliability against peers. Run ``python -m benchmarks --help``."""

"""Real models on random data, from symmetric starts and ordinary ones, judged by SciPy."""

from benchmarks.families.trials import run

__all__ = ["run"]

"""Real jobs with every default: the first call, the warm time and the value reached."""

from benchmarks.workloads.race import run

__all__ = ["run"]

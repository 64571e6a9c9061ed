"""Training from ordinary starts, in float32: the steps and the time to a fixed loss."""

from benchmarks.plateaus import fine_tuning
from benchmarks.plateaus.race import compile_times, run, smoothing

__all__ = ["compile_times", "fine_tuning", "run", "smoothing"]

"""Real jobs with every default: the first call, the warm time and the value reached."""

from benchmarks.workloads.race import first_calls, network_losses, run

__all__ = ["first_calls", "network_losses", "run"]

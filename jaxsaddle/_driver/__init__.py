"""The loop of a solve, the ways to watch it, and its derivatives."""

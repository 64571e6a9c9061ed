"""The loop of a solve, and the ways to watch it."""

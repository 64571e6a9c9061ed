"""Moves that solvers, transformations and the verdict share."""

"""Checks, branches and random keys, which every other folder uses."""

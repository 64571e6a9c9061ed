"""Saddles of a chosen index, and the minima of many starts."""

"""Error bars: how often they cover the truth, weak directions, and other fitters."""

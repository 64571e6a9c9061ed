"""Figures of solves, fits and spectra. They need matplotlib, from the ``plot`` extra.

Each function draws on ``ax``, or on a new figure, and returns the ``Axes``.
"""

from jaxsaddle.plot._fits import fit, profile
from jaxsaddle.plot._solves import basins, convergence, paths
from jaxsaddle.plot._spectrum import spectrum

__all__ = ["basins", "convergence", "fit", "paths", "profile", "spectrum"]

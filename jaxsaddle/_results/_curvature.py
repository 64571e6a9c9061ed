"""The ends of a Hessian's spectrum, and the line that says what they look like."""

import dataclasses

import jax
import numpy as np

from jaxsaddle._function._tracing._inputs import PyTree

_NEAR = 0.01  # Of the point's length: a gradient step this short counts as stationary.
_LEVEL = 0.1  # Of the loss: a step of the point's length changes it by less on a plateau.
_ROUNDING = 1e-4  # Of the largest curvature.
_SHALLOW = 0.05


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Curvature:
    """The result of :func:`curvature`.

    Attributes:
        largest: The k largest eigenvalues of the Hessian, descending.
        largest_errors: Each has an eigenvalue within this distance.
        largest_directions: Their unit vectors, shaped like ``x`` with a first axis of length k.
        smallest: The k smallest, ascending.
        smallest_errors: As for the largest.
        smallest_directions: As for the largest.
        trace: The sum of all eigenvalues.
        trace_error: Its standard error.
        value: The mean loss.
        grad_norm: The Euclidean norm of its gradient.
        x_norm: That of the parameters.
        nodes: The Ritz values, for the density of the eigenvalues.
        weights: The estimated share of all eigenvalues that each node stands for.
        hessian_products: The number of products, each of which read the data once.
    """

    largest: jax.Array
    largest_errors: jax.Array
    largest_directions: PyTree
    smallest: jax.Array
    smallest_errors: jax.Array
    smallest_directions: PyTree
    trace: jax.Array
    trace_error: jax.Array
    value: jax.Array
    grad_norm: jax.Array
    x_norm: jax.Array
    nodes: jax.Array
    weights: jax.Array
    hessian_products: jax.Array

    def __repr__(self) -> str:
        if not isinstance(self.trace, jax.Array | np.ndarray | np.generic) or np.ndim(self.trace):
            return f"Curvature(largest={self.largest!r}, smallest={self.smallest!r})"
        if isinstance(self.trace, jax.core.Tracer):
            return "Curvature(traced)"
        return (
            f"Curvature({self._look()}: eigenvalues from {self.smallest[0]:.3g} to "
            f"{self.largest[0]:.3g}, trace {self.trace:.3g} ± {self.trace_error:.2g}, "
            f"grad_norm {self.grad_norm:.3g})"
        )

    def _look(self) -> str:
        lowest, error, slope, value = map(
            float, (self.smallest[0], self.smallest_errors[0], self.grad_norm, self.value)
        )
        norm, length = max(float(self.largest[0]), -lowest), max(float(self.x_norm), 1)
        if not np.isfinite(norm + slope):
            return "not finite"
        is_level = (
            slope * length + norm * length**2 / 2 <= _LEVEL * abs(value) or norm == slope == 0
        )
        is_stationary = slope < _NEAR * norm * length
        # A Ritz value is never below the lowest eigenvalue, so a negative one needs no error bar.
        if is_stationary and lowest < -_ROUNDING * norm:
            return "looks like a " + "shallow " * (lowest > -_SHALLOW * norm) + "saddle"
        is_definite = lowest - error > _ROUNDING * norm
        if is_stationary and is_definite:
            return "looks like a minimum"
        if is_level:
            return "looks like a plateau"
        return "looks like a minimum with flat directions" if is_stationary else "on a slope"

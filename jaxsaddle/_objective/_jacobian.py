"""The Jacobian of an objective's weighted residuals, as a matrix or through its products."""

import jax
import jax.numpy as jnp

from jaxsaddle._basics._varying import varying, varying_axes
from jaxsaddle._objective._objective import Mode, Objective, Point, in_chunks
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Operator, Vector


class Jacobian:
    """Rows and columns follow ``vectors.flatten``."""

    def __init__(self, objective: Objective, point: Point) -> None:
        self._objective, self._x = objective, objective.off_infinite_slopes(point.x, point.grad)
        self._residuals = objective.residuals(self._x)
        self.residuals = self._residuals.weighted(self._residuals.entries)

    def matrix(self, scale: jax.Array | float = 1.0) -> jax.Array:
        """By columns or by rows, whichever are fewer. Columns are multiplied by ``scale``."""
        (x, to_x), (rows, to_rows) = vectors.flatten(self._x), vectors.flatten(self.residuals)
        mode, batched = self._objective.mode, self._objective.product_bytes(self._x)
        if mode is Mode.FORWARD_ONLY or (len(x) <= len(rows) and mode is not Mode.DIFFERENCES):
            forward = self._forward()

            def column(index: jax.Array) -> jax.Array:
                axis = scale * jax.nn.one_hot(index, len(x), dtype=x.dtype)
                return vectors.flatten(forward(to_x(axis)))[0]

            return in_chunks(column, len(x), batched).T.astype(x.dtype)
        backward = self._backward()

        def row(index: jax.Array) -> jax.Array:
            axis = jax.nn.one_hot(index, len(rows), dtype=rows.dtype)
            return scale * vectors.flatten(backward(to_rows(axis)))[0]

        if mode is Mode.DIFFERENCES:  # A simulator may not take a batch.
            return jax.lax.map(row, jnp.arange(len(rows)))
        return in_chunks(row, len(rows), batched)

    def residuals_at(self, x: Vector) -> jax.Array:
        """Flat, and with the weights of this point."""
        return vectors.flatten(self._residuals.weighted(self._entries(x)))[0]

    def gauss_newton_operator(self) -> Operator:
        """``JᵀJ``."""
        forward, backward = self._forward(), self._backward()
        return lambda vector: backward(forward(vector))

    def _entries(self, x: Vector) -> Vector:
        return self._objective.residuals(x).entries

    def _forward(self) -> Operator:
        change, axes = self._objective.linearize(self._entries, self._x), varying_axes(self._x)
        return lambda vector: self._residuals.weighted(
            change(varying(vectors.cast_like(vector, self._x), axes))
        )

    def _backward(self) -> Operator:
        """JAX transposes without conjugating."""
        entries, pullback = jax.vjp(self._entries, self._x)

        def backward(rows: Vector) -> Vector:
            rows = jax.tree.map(jnp.conj, self._residuals.weighted(rows))
            rows = jax.tree.map(varying, rows, jax.tree.map(varying_axes, entries))
            return jax.tree.map(
                jnp.conj, vectors.widen(*pullback(vectors.cast_like(rows, entries)))
            )

        return backward

"""A constrained problem over one flat, real vector. Its Lagrangian is ``f − yᵀc``."""

import dataclasses
import math

from jaxsaddle._engine import Array, is_on_numpy, tree_map, xp
from jaxsaddle._feasible._jacobian import DenseJacobian, Jacobian, JacobianProducts
from jaxsaddle._function import Objective, Point
from jaxsaddle._function._box import Box
from jaxsaddle._function._function import Mode
from jaxsaddle._function._tracing._dispatch import on_device
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Operator, Scalar, Vector

_MOST_VARIABLES = 400
_MOST_ENTRIES = 2**21


def suits_matrices(variables: int, rows: int) -> bool:
    return variables <= _MOST_VARIABLES and variables * rows <= _MOST_ENTRIES


class Problem:
    """``like`` is a point as the objective takes it.

    Attributes:
        box: The bounds, which are infinite if there are none.
        limits: Those of the rows.
        tolerance: The share of a row's terms by which it may miss its limit.
    """

    def __init__(self, objective: Objective, like: Vector, is_dense: bool | None = None) -> None:
        assert objective.constraints is not None
        self.constraints, self._like = objective.constraints, like
        self.objective = dataclasses.replace(objective, constraints=None)
        self._last: tuple[bytes, tuple[Array, Jacobian]] | None = None
        flat, self.unflatten = vectors.flatten(like)

        def flat_side(side: Vector) -> Array:
            full = tree_map(lambda limit, leaf: limit + xp.zeros_like(leaf.real), side, like)
            return vectors.flatten_parts(full, like)

        endless = Box(xp.full_like(flat, -math.inf), xp.full_like(flat, math.inf))
        self.box = endless if objective.box is None else Box(*map(flat_side, objective.box))
        self.limits = Box(*(xp.asarray(side, flat.dtype) for side in self.constraints.limits))
        suits = suits_matrices(len(flat), len(self.limits.lower))
        self.is_dense = suits if is_dense is None else is_dense

        own, rows = objective.traits, self.constraints.function.traits
        self.traits = own._replace(
            mode=rows.mode if rows.mode is Mode.DIFFERENCES else own.mode,
            epsilon=max(own.epsilon, rows.epsilon),
            has_open_loop=own.has_open_loop or rows.has_open_loop,
        )
        # Differences make a NumPy function's derivatives coarse, but not its values.
        is_traced = self.constraints.function.evaluate is not None
        self.epsilon = rows.epsilon if is_traced else vectors.epsilon(flat)
        self.tolerance = self.epsilon**0.75

    def shaped(self, x: Array) -> Vector:
        return vectors.cast_like(self.unflatten(x), self._like)

    def at(self, x: Array) -> Point:
        """Of the function alone."""
        point = self.objective.at(self.shaped(x))
        return point._replace(x=x, grad=vectors.flatten(point.grad)[0])

    def linearized(self, x: Array) -> tuple[Array, Jacobian]:
        """The rows, and their Jacobian. NumPy often asks for them twice at one point."""
        if not is_on_numpy():
            return self._linearized(x)
        if self._last is None or self._last[0] != x.tobytes():
            self._last = x.tobytes(), self._linearized(x)
        return self._last[1]

    def _linearized(self, x: Array) -> tuple[Array, Jacobian]:
        function, at = self.constraints.function, self.shaped(x)
        if self.is_dense:
            matrix, residuals = function.jacobian(at, 1.0)
            return residuals.entries.astype(x.dtype), DenseJacobian(matrix)
        rows, change = function.residuals(at).entries.astype(x.dtype), function.residual_change(at)
        return rows, JacobianProducts(
            lambda vector: change(self.unflatten(vector)).astype(x.dtype),
            lambda factors: vectors.flatten(function.combined(factors).grad(at))[0],
            rows,
            x,
        )

    def rows(self, x: Array) -> Array:
        """From NumPy, the Jacobian's program serves, and saves compiling another."""
        return self.linearized(x)[0]

    def rows_and_roundings(self, x: Array) -> tuple[Array, Array]:
        """Also by how much each row may miss a limit."""
        rows, jacobian = self.linearized(x)
        return rows, self.tolerance * (jacobian.term_sizes(xp.abs(x)) + xp.abs(rows))

    def is_on_bound(self, x: Array) -> Array:
        return (x == self.box.lower) | (x == self.box.upper)

    def gaps(self, rows: Array) -> Array:
        """The distance of each row from its nearer limit."""
        return xp.minimum(xp.abs(rows - self.limits.lower), xp.abs(rows - self.limits.upper))

    def excess(self, rows: Array) -> Array:
        """How far each row lies above its upper limit, or below its lower one."""
        return rows - self.limits.clip(rows)

    def _lagrangian(
        self, x: Array, grad: Array, multipliers: Array
    ) -> tuple[list[Objective], Vector]:
        """Its two terms, and the point at which to take their curvature."""
        combined = Objective(self.constraints.function.combined(-multipliers), self.objective.box)
        at = self.objective.off_infinite_slopes(self.shaped(x), self.unflatten(grad))
        return [self.objective, combined], at

    def hessian(
        self, x: Array, grad: Array, multipliers: Array, share: Scalar = 1.0, scale: Scalar = 1.0
    ) -> Array:
        """That of the Lagrangian, with this ``share`` of f."""
        terms, at = self._lagrangian(x, grad, multipliers)
        arguments = terms, at, xp.asarray(share, x.dtype), scale + xp.zeros_like(x)
        if any(term.traits.mode in (Mode.DIFFERENCES, Mode.GIVEN) for term in terms):
            return _hessian(*arguments)
        return on_device(tuple(term.function.evaluate for term in terms), _hessian, *arguments)

    def hessian_operator(
        self, x: Array, grad: Array, multipliers: Array, share: Scalar = 1.0
    ) -> Operator:
        terms, at = self._lagrangian(x, grad, multipliers)
        operators = [term.hessian_operator(at) for term in terms]

        def product(vector: Array) -> Array:
            own, rows = (vectors.flatten(each(self.unflatten(vector)))[0] for each in operators)
            return share * own + rows

        return product


def _hessian(terms: list[Objective], x: Vector, share: Array, scale: Array) -> Array:
    own, rows = (term.hessian(x, None, scale) for term in terms)
    return share * own + rows

"""A constrained problem over one flat, real vector. Its Lagrangian is ``f − yᵀc``."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxsaddle._constraints import _lagrangian
from jaxsaddle._constraints._matrices import DenseMatrix, Jacobian, JacobianProducts
from jaxsaddle._engine import Array, either, is_on_numpy, loop, tree_map, when, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._function._box import Box
from jaxsaddle._function._function import Mode
from jaxsaddle._function._tracing._dispatch import on_device
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Operator, Scalar, Vector

_MOST_VARIABLES = 400  # For the penalty. The interior-point method has no use for products.
_MOST_FACTORED = 1024
_MOST_ENTRIES = 2**21


def suits_matrices(variables: int, rows: int) -> bool:
    return variables <= _MOST_VARIABLES and variables * rows <= _MOST_ENTRIES


def suits_dense_factors(variables: int, rows: int) -> bool:
    return variables <= _MOST_FACTORED and variables * rows <= _MOST_ENTRIES


class Model(NamedTuple):
    """The gradient of f, the rows' Jacobian and the Lagrangian's Hessian, dense or sparse."""

    grad: Array
    jacobian: Any
    hessian: Any

    def slopes(self, multipliers: Array) -> Array:
        """Those of the Lagrangian in the variables, and then in the rows' slacks."""
        own = self.grad - self.jacobian.transposed_times(multipliers)
        return xp.concatenate([own, multipliers])

    def term_sizes(self, x: Array, multipliers: Array) -> Array:
        """What sets the rounding of each variable's slope, and then of each row."""
        of_rows = self.jacobian.transposed_term_sizes(multipliers)
        of_slopes = xp.abs(self.grad) + of_rows + self.hessian.term_sizes(xp.abs(x))
        return xp.concatenate([of_slopes, self.jacobian.term_sizes(xp.abs(x))])

    def is_finite(self) -> Array:
        return xp.all(xp.isfinite(self.grad)) & self.jacobian.is_finite() & self.hessian.is_finite()


@dataclasses.dataclass(frozen=True, kw_only=True)
class _FlatObjective(Objective):
    at_flat: Callable[[Array], Point]

    def at(self, x: Array) -> Point:
        return self.at_flat(x)


class Problem:
    """``like`` is a point as the objective takes it.

    Attributes:
        box: The bounds, which are infinite if there are none.
        limits: Those of the rows.
        is_exact: Its values and second derivatives are right to rounding.
        tolerance: The share of a row's terms by which it may miss its limit.
    """

    def __init__(self, objective: Objective, like: Vector, is_dense: bool | None = None) -> None:
        assert objective.constraints is not None
        self.constraints, self._like = objective.constraints, like
        self.objective = objective.without_constraints()
        self._last: dict[Callable, tuple[tuple, Any]] = {}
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
        is_traced, self.epsilon = own.precision is None, rows.epsilon
        if own.precision and rows.precision:
            # Differences make a NumPy function's derivatives coarse, but not its values.
            self.epsilon = max(own.precision.rounding, rows.precision.rounding)
            error = max(own.precision.jacobian_error, rows.precision.jacobian_error)
            precision = own.precision._replace(is_differenced=False, jacobian_error=error)
            self.traits = self.traits._replace(precision=precision)
        self.tolerance = self.epsilon**0.75
        self.is_exact = not (self.traits.has_open_loop or self.traits.mode is Mode.DIFFERENCES)
        self._functions = self.objective.function, self.constraints.function
        self._programs = tuple(each.evaluate for each in self._functions) if is_traced else None

    @property
    def flat_objective(self) -> Objective:
        """f within its bounds, over the flat vector."""
        return _FlatObjective(
            self.objective.function, self.objective.box and self.box, at_flat=self.at
        )

    def shaped(self, x: Array) -> Vector:
        return vectors.cast_like(self.unflatten(x), self._like)

    def shaped_point(self, flat: Point) -> Point:
        return flat._replace(x=self.shaped(flat.x), grad=self.unflatten(flat.grad))

    def _remembered(self, compute: Callable[..., Any], *arguments: Any) -> Any:
        """NumPy often asks twice at one point."""
        if not is_on_numpy():
            return compute(self, *arguments)
        key = tuple(xp.asarray(each).tobytes() for each in arguments)
        if compute not in self._last or self._last[compute][0] != key:
            self._last[compute] = key, compute(self, *arguments)
        return self._last[compute][1]

    def nudged(self, x: Array) -> Array:
        """A point within the bounds that is a few roundings away in every variable."""
        lengths = 16 * self.epsilon * xp.maximum(xp.abs(x), self.epsilon**0.5)
        return self.box.moved_inward(x, lengths * (1.5 + draws.uneven_like(x).astype(x.dtype)))

    def where_smooth(self, compute: Callable[[Array], Any], x: Array, blank: Any) -> Any:
        """Derivatives at ``x``, or just beside it if they are not finite there.

        So it is on a bound with ``sqrt(x)`` or ``xlogy(0, x)``, and at the centre of a norm.
        """

        def attempt(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
            result = compute(either(carry[1] > 0, lambda: self.nudged(x), x))
            return result, carry[1] + 1, result.is_finite()

        first = blank, xp.int32(0), xp.bool_(False)
        return loop(lambda carry: ~carry[2] & (carry[1] < 2), attempt, first)[0]

    def _values(
        self, x: Array, multipliers: Array, share: Array
    ) -> tuple[Array, Array, Array, Array]:
        at = self.shaped(x)
        if self._programs is None:
            (value, grad), (rows, jacobian) = self.objective.value_and_grad(at), self.linearized(x)
            return value, grad, rows, share * grad - jacobian.transposed_times(multipliers)
        return on_device(
            self._programs, _lagrangian.values, *self._functions, at, multipliers, share
        )

    def evaluate(
        self, x: Array, multipliers: Array, share: Scalar = 1.0
    ) -> tuple[Array, Array, Array]:
        """f, the rows, and the gradient of the Lagrangian."""
        share = xp.asarray(share, x.dtype)
        value, _, rows, slopes = self._remembered(Problem._values, x, multipliers, share)
        return value, rows, slopes

    def at(self, x: Array) -> Point:
        """Of the function alone. A slope that is NaN on a bound is taken from just inside."""
        x = self.box.clip(x)
        value, grad = self._value_and_grad(x)
        if self.objective.box is not None:
            is_on_bound = self.is_on_bound(x)
            grad = when(
                xp.any(xp.isnan(grad) & is_on_bound) & xp.isfinite(value),
                lambda: self._value_and_grad(xp.where(is_on_bound, self.nudged(x), x))[1],
                grad,
            )
        return self.flat_objective.point(x, value, grad)

    def _value_and_grad(self, x: Array) -> tuple[Array, Array]:
        """From NumPy, the program that also gives the rows saves compiling another."""
        if is_on_numpy() and self._programs:
            none, share = xp.zeros_like(self.limits.lower), xp.ones((), x.dtype)
            return self._remembered(Problem._values, x, none, share)[:2]
        value, grad = self.objective.function.value_and_grad(self.shaped(x))
        return value, vectors.flatten(grad)[0]

    def linearized(self, x: Array) -> tuple[Array, Jacobian]:
        """The rows, and their Jacobian."""
        return self._remembered(Problem._linearized, x)

    def _linearized(self, x: Array) -> tuple[Array, Jacobian]:
        function, at = self.constraints.function, self.shaped(x)
        if self.is_dense:
            matrix, residuals = function.jacobian(at, 1.0)
            rows = residuals.entries.astype(x.dtype)
            # A row that is not active needs no slope.
            is_inside = (self.limits.lower < rows) & (rows < self.limits.upper)
            return rows, DenseMatrix(xp.where(is_inside[:, None] & xp.isnan(matrix), 0, matrix))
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

    def model(
        self, x: Array, multipliers: Array, share: Scalar = 1.0, scale: Scalar = 1.0
    ) -> Model:
        """With dense matrices, for the Lagrangian with this ``share`` of f.

        The Hessian's rows and columns are multiplied by ``scale``.
        """
        arguments = multipliers, xp.asarray(share, x.dtype), scale + xp.zeros_like(x)
        return self._remembered(Problem._smooth_model, x, *arguments)

    def _smooth_model(self, x: Array, multipliers: Array, share: Array, scale: Array) -> Model:
        def model(x: Array) -> Model:
            (own, rows), arguments = self._functions, (self.shaped(x), multipliers, share, scale)
            if any(each.traits.mode in (Mode.DIFFERENCES, Mode.GIVEN) for each in self._functions):
                grad, *matrices = _lagrangian.matrices_apart(self.objective, rows, *arguments)
            else:
                functions = own, rows, self.objective.box
                grad, *matrices = on_device(
                    self._programs, _lagrangian.matrices, *functions, *arguments
                )
            return Model(grad, *map(DenseMatrix, matrices))

        if is_on_numpy():
            return self.where_smooth(model, x, None)
        blanks = (DenseMatrix(xp.zeros((len(each), len(x)), x.dtype)) for each in (multipliers, x))
        return self.where_smooth(model, x, Model(xp.zeros_like(x), *blanks))

    def hessian(
        self, x: Array, multipliers: Array, share: Scalar = 1.0, scale: Scalar = 1.0
    ) -> Array:
        return self.model(x, multipliers, share, scale).hessian.matrix

    def hessian_operator(
        self, x: Array, grad: Array, multipliers: Array, share: Scalar = 1.0
    ) -> Operator:
        combined = Objective(self.constraints.function.combined(-multipliers), self.objective.box)
        at = self.objective.off_infinite_slopes(self.shaped(x), self.unflatten(grad))
        operators = [term.hessian_operator(at) for term in (self.objective, combined)]

        def product(vector: Array) -> Array:
            own, rows = (vectors.flatten(each(self.unflatten(vector)))[0] for each in operators)
            return share * own + rows

        return product

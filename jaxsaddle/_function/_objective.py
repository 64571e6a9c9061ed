"""A function within its bounds, as value, gradient, Hessian and Jacobian, in either engine."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax

from jaxsaddle._checks import MAX_HESSIAN_BYTES, require_memory
from jaxsaddle._engine import Array, is_on_numpy, tree_map, xp
from jaxsaddle._function._box import Box
from jaxsaddle._function._constraints import Constraints
from jaxsaddle._function._differences import difference_error, differenced, differenced_inside
from jaxsaddle._function._function import SIMULATOR_EPSILON, Function, Mode, Traits
from jaxsaddle._function._misfit import Residuals
from jaxsaddle._function._tracing._dispatch import on_device
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Operator, Scalar, Vector

LARGEST_DENSE_DEFAULT = 64
MOST_CURVATURE_ERROR = 0.02
_CHEAP_HESSIAN = 20_000  # Intermediates. It then takes less time than calling it does.


def require_hessian_memory(x: Vector) -> None:
    size = vectors.dimension(x)
    require_memory(
        f"A dense Hessian of {size} variables",
        size**2 * vectors.scalar_dtype(x).itemsize,
        MAX_HESSIAN_BYTES,
        "`KrylovNCN` and `certify` need only Hessian-vector products.",
    )


class Point(NamedTuple):
    """``grad_norm`` leaves out the slopes that a bound blocks."""

    x: Vector
    value: Array
    grad: Vector
    grad_norm: Array

    @property
    def is_finite(self) -> Array:
        return xp.isfinite(self.value) & xp.isfinite(self.grad_norm)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """The ``function`` is never evaluated outside the ``box``.

    These methods ignore the ``constraints``.

    Attributes:
        nan_is_a_bound: Where it has no value, the feasible set ends, and not the user's function.
        has_inexact_point: It solves for the point at which it evaluates the user's function.
        allowance: The evaluations that are left, if they are limited.
    """

    nan_is_a_bound: ClassVar[bool] = False
    has_inexact_point: ClassVar[bool] = False

    function: Function
    box: Box | None = None
    constraints: Constraints | None = None
    allowance: Array | None = None

    @property
    def traits(self) -> Traits:
        return self.function.traits

    @property
    def epsilon(self) -> float:
        return self.traits.epsilon

    @property
    def by_differences(self) -> bool:
        return self.traits.mode is Mode.DIFFERENCES

    @property
    def is_simulator(self) -> bool:
        """It may iterate to a tolerance of its own, and may fail far from where it has been."""
        return self.traits.has_open_loop or self.by_differences

    @property
    def is_dear(self) -> bool:
        """It is a function in NumPy, whose Hessian takes a call or more for each variable."""
        return self.traits.precision is not None and self.by_differences

    @property
    def is_noisy(self) -> bool:
        return self.traits.precision is not None and self.traits.precision.is_noisy

    @property
    def is_rough(self) -> bool:
        """The differences of its last Hessian have met a kink or a wall."""
        return False

    @property
    def value_epsilon(self) -> float:
        """The value's rounding unit."""
        precision = self.traits.precision
        if precision is not None and precision.is_differenced:
            return precision.rounding
        own = self.epsilon if precision is None else precision.rounding
        return max(own, SIMULATOR_EPSILON * self.is_simulator)

    @property
    def curvature_error(self) -> float:
        """The error of the Hessian, as a share of its largest eigenvalue in balanced units."""
        error = difference_error(self.epsilon) if self.by_differences else 16 * self.epsilon
        if precision := self.traits.precision:
            error = max(error, difference_error(precision.jacobian_error))
        return min(error, MOST_CURVATURE_ERROR)

    @property
    def has_newton_model(self) -> bool:
        """Whether autodiff gives the Hessian with the value, over one vector of one precision."""
        traits = self.traits
        is_flat = traits.layout.is_joined and traits.is_uniform
        is_exact = traits.mode in (Mode.FORWARD_OVER_REVERSE, Mode.REVERSE_ONLY)
        return is_flat and is_exact and not self.is_simulator

    def after(self, evaluations: Any) -> "Objective":
        """With the allowance that these leave."""
        if self.allowance is None:
            return self
        return dataclasses.replace(self, allowance=self.allowance - evaluations)

    def affords(self, evaluations: Any) -> Any:
        return True if self.allowance is None else evaluations <= self.allowance

    def without_constraints(self) -> "Objective":
        return Objective(self.function, self.box)

    def as_constant(self) -> "Objective":
        return xp.stop_gradient(self)

    def inside(self, x: Vector) -> Vector:
        return x if self.box is None else self.box.clip(x)

    def feasible(self, x: Vector, direction: Vector) -> Vector:
        return direction if self.box is None else self.box.feasible(x, direction)

    def projected(self, point: Point) -> Point:
        """The point with zeros for the slopes that a bound blocks."""
        if self.box is None:
            return point
        is_blocked = self.box.blocks(point.x, vectors.negative(point.grad))
        return point._replace(grad=vectors.without(is_blocked, point.grad))

    def value(self, x: Vector) -> Array:
        return self.value_and_grad(x)[0] if is_on_numpy() else self.function.value(self.inside(x))

    def grad(self, x: Vector) -> Vector:
        return self.value_and_grad(x)[1]

    def value_and_grad(self, x: Vector) -> tuple[Array, Vector]:
        return self._value_and_grad(self.inside(x))

    def _value_and_grad(self, x: Vector) -> tuple[Array, Vector]:
        """From NumPy, a cheap Hessian's program also serves here, which saves compiling another."""
        if is_on_numpy() and self.constraints is None and self.has_newton_model:
            work = len(x) * (self.traits.intermediates + self.function.data_size)
            if work <= _CHEAP_HESSIAN and len(x) <= LARGEST_DENSE_DEFAULT:
                return self.function.newton_model(x, xp.ones_like(x))[:2]
        return self.function.value_and_grad(x)

    def newton_model(self, x: Array) -> tuple[Array, Array, Array]:
        """The value, the gradient and the Hessian, for the short loop."""
        return self.function.newton_model(x, xp.ones_like(x))

    def gauss_newton_model(self, x: Array) -> tuple[Array, Array, Array]:
        return self.function.gauss_newton_model(x)

    def reversible_value(self, x: Vector) -> Array:
        """The value, for code that takes its gradient whichever mode the function allows."""
        if self.traits.mode is not Mode.FORWARD_ONLY:
            return self.value(x)

        @jax.custom_jvp
        def value(function: Function, x: Vector) -> Array:
            return function.value(x)

        @value.defjvp
        def linear(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
            result, grad = primals[0].value_and_grad(primals[1])
            return result, vectors.dot(grad, tangents[1]).astype(result.dtype)

        return value(self.function, self.inside(x))

    def at(self, x: Vector) -> Point:
        """The point at ``x``, or the nearest one inside the bounds."""
        x = self.inside(x)
        return self.point(x, *self._value_and_grad(x))

    def point(self, x: Vector, value: Array, grad: Vector) -> Point:
        if self.box is None:
            return Point(x, value, grad, vectors.norm(grad))
        point = Point(x, value, self.box.tamed(x, grad), value)
        return point._replace(grad_norm=vectors.norm(self.projected(point).grad))

    def residuals(self, x: Vector) -> Residuals:
        return self.function.residuals(self.inside(x))

    def jacobian(self, point: Point, scale: Scalar) -> tuple[Array, Residuals]:
        return self.function.jacobian(self.off_infinite_slopes(point.x, point.grad), scale)

    def gauss_newton_operator(self, point: Point) -> Operator:
        return self.function.gauss_newton_operator(self.off_infinite_slopes(point.x, point.grad))

    def hessian_operator(self, x: Vector, grad: Vector | None = None) -> Operator:
        """A known ``grad`` at ``x`` saves differences a call site of the function."""
        if self.by_differences:
            known = self.grad(x) if grad is None else grad, None
            change = differenced if self.box is None else partial(differenced_inside, self.box)
            return lambda vector: change(
                lambda x: (self.grad(x), None), x, known, vector, self.epsilon
            )[0]
        x = self.off_infinite_slopes(x, grad)
        return self.function.hessian_operator(self._off_kinks(x))

    def hessian(self, x: Vector, grad: Vector | None = None, scale: Scalar = 1.0) -> Array:
        """The matrix over the coordinates of ``vectors.flatten``, symmetric up to rounding.

        Rows and columns are multiplied by ``scale``, early enough to prevent an underflow.
        """
        require_hessian_memory(x)
        size = vectors.dimension(x)
        # The short loop has compiled this program. It knows nothing of kinks and infinite slopes.
        if is_on_numpy() and self.has_newton_model and size <= LARGEST_DENSE_DEFAULT:
            matrix = self.function.newton_model(x, scale * xp.ones_like(x))[2]
            if xp.all(xp.isfinite(matrix)):
                return matrix
        # Above that size, the default solver has already compiled the product.
        reuses_product = is_on_numpy() and size > LARGEST_DENSE_DEFAULT
        if reuses_product or self.traits.mode in (Mode.DIFFERENCES, Mode.GIVEN):
            matrix = xp.map(self._hessian_row(x, grad, scale), xp.arange(size))
            return (matrix + matrix.T) / 2
        return on_device(self.function.evaluate, Objective._hessian, self, x, grad, scale)

    def _hessian(self, x: Vector, grad: Vector | None, scale: Scalar) -> Array:
        return self.function.map_rows(self._hessian_row(x, grad, scale), vectors.dimension(x), x)

    def _hessian_row(self, x: Vector, grad: Vector | None, scale: Scalar) -> Callable[[Any], Any]:
        product, (flat, unflatten) = self.hessian_operator(x, grad), vectors.flatten(x)

        def row(index: Array) -> Array:
            axis = scale * xp.one_hot(index, len(flat), dtype=flat.dtype)
            return scale * vectors.flatten(product(unflatten(axis)))[0]

        return row

    def off_infinite_slopes(self, x: Vector, grad: Vector | None) -> Vector:
        """One would turn every product into NaN, even for a variable that stays on its bound."""
        if self.box is None or grad is None:
            return x

        def length(size: Array, slope: Array) -> Array:
            is_infinite = xp.abs(slope) >= xp.finfo(slope.dtype).max
            return is_infinite * (4 * self.epsilon * xp.maximum(size, self.epsilon))

        return self.box.moved_inward(x, tree_map(length, vectors.magnitudes(x), grad))

    def _off_kinks(self, x: Vector) -> Vector:
        """``x``, moved by a few roundings if autodiff gives no finite curvature exactly there."""
        if not self.traits.may_have_kinks:
            return x

        def nudge(leaf: Array) -> Array:
            roundings = 16 * self.epsilon * xp.maximum(xp.abs(leaf), 1)
            return (roundings * draws.uneven_like(leaf)).astype(leaf.dtype)

        fixed, at = xp.stop_gradient((self.function, x))
        nudges = tree_map(nudge, at)
        finite = xp.isfinite(vectors.max_abs(fixed.hessian_operator(at)(nudges)))
        if self.box is None:
            return vectors.add_scaled(x, ~finite, nudges)
        return self.box.moved_inward(x, vectors.scale(~finite, vectors.magnitudes(nudges)))

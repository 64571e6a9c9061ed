"""A problem in balanced units, with a slack for each row, and its KKT systems.

The variables and the rows' slacks are the *entries* of one vector, each between two limits. The
slope of the Lagrangian ``f − yᵀ(c − s)`` in a slack is that row's multiplier. A Newton step solves

    (W + P) dx − Jᵀ dy = a
          J dx + dy / Γ = b

for diagonal stiffnesses P of the variables and Γ of the rows. An equality's is as large as the
precision allows, which also regularises dependent rows. The system is *definite* if
``W + P + JᵀΓJ`` is.
"""

from typing import Any, NamedTuple, Protocol

from jaxsaddle._constraints._problem import Model, Problem
from jaxsaddle._constraints._units import Scaling
from jaxsaddle._engine import Array, either, loop, xp
from jaxsaddle._function._box import Box
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Scalar

FIRM = 1e-3  # A limit that is stiffer than this counts as held.
_FIRST_SHIFT = 1e-4
_LARGEST_SHIFT = 1e15


class Diagonal(NamedTuple):
    """P and Γ. A variable that is not free stays, and a row without stiffness is left out."""

    is_free: Array
    of_variables: Array
    of_rows: Array

    def shifted(self, shift: Scalar) -> "Diagonal":
        return self._replace(of_variables=self.of_variables + shift)


class Factor(NamedTuple):
    diagonal: Diagonal
    is_definite: Array
    data: Any


class Algebra(Protocol):
    """Dense or sparse matrices, and the linear solver that goes with them."""

    resolution: float  # The balanced curvature whose sign a factor may miss, beyond rounding.

    def model(self, x: Array, multipliers: Array, share: Scalar) -> Model:
        """In the user's units, for the Lagrangian with this ``share`` of f."""

    @property
    def products(self) -> int:
        """The Hessian-vector products that a model takes."""

    def factor(self, model: Model, diagonal: Diagonal) -> Factor: ...

    def blank_factor(self, diagonal: Diagonal) -> Factor: ...

    def solve(self, model: Model, factor: Factor, a: Array, b: Array) -> tuple[Array, Array]: ...

    def compliance(self, model: Model, factor: Factor, force: Array) -> Array:
        """``dx`` for ``a = force`` and ``b = 0``, which needs no refinement."""

    def count_flat(self, model: Model, factor: Factor, level: float) -> Array:
        """The curvatures below ``level``, from a definite factor whose shift is about that."""

    def lowest(self, model: Model, factor: Factor, sizes: Array) -> tuple[Array, Array, Array]:
        """The lowest curvature along the constraints, a lower bound on it, and its direction.

        The factor is definite, and each variable is first multiplied by its size.
        """

    def are_independent(self, model: Model, factor: Factor) -> Array: ...


class Sample(NamedTuple):
    """f, the rows, and the Lagrangian's slopes in the variables."""

    x: Array
    value: Array
    rows: Array
    slopes: Array

    @property
    def entries(self) -> Array:
        return xp.concatenate([self.x, self.rows])

    @property
    def is_finite(self) -> Array:
        return xp.isfinite(self.value + xp.sum(self.rows))


class Balanced:
    """The variables' units are powers of two, so a point on a bound is exactly on the user's.

    Attributes:
        softness: If it is positive, the problem is to minimise the violation. Each row then gives
            way by this multiple of its multiplier, and f is the energy of that.
        size: The number of variables.
        limits: Those of all entries.
    """

    def __init__(
        self, problem: Problem, algebra: Algebra, scaling: Scaling, softness: Array
    ) -> None:
        self.problem, self.algebra, self.scaling = problem, algebra, scaling
        self.size, self.epsilon = len(scaling.sizes), problem.epsilon
        self.box = Box(*(side / scaling.sizes for side in problem.box))
        self.row_limits = Box(*(side / scaling.rows for side in problem.limits))
        self.limits = Box(*(xp.concatenate(s) for s in zip(self.box, self.row_limits, strict=True)))
        self.is_fixed = self.limits.lower == self.limits.upper
        self.softness, self._share = softness, xp.asarray(softness == 0, softness.dtype)
        self._price = scaling.height / scaling.rows

    def from_user(self, x: Array, multipliers: Array) -> tuple[Array, Array]:
        return x / self.scaling.sizes, multipliers / self._price

    def to_user(self, x: Array, multipliers: Array) -> tuple[Array, Array]:
        return x * self.scaling.sizes, multipliers * self._price

    def sample(self, x: Array, multipliers: Array) -> Sample:
        sizes, row_units, height = self.scaling
        value, rows, slopes = self.problem.evaluate(*self.to_user(x, multipliers), self._share)
        sample = Sample(
            x, (value / height).astype(x.dtype), rows / row_units, slopes * (sizes / height)
        )

        def softened() -> Sample:
            give = self.softness * multipliers
            return sample._replace(
                value=vectors.dot(give, multipliers) / 2, rows=sample.rows + give
            )

        return either(self.softness > 0, softened, sample)

    def model(self, x: Array, multipliers: Array, share: Scalar = 1.0) -> Model:
        share = share * self._share
        model = self.balanced(self.algebra.model(*self.to_user(x, multipliers), share))
        return model._replace(grad=share * model.grad)

    def balanced(self, model: Model) -> Model:
        sizes, row_units, height = self.scaling
        return Model(
            model.grad * (sizes / height),
            model.jacobian.scaled(1 / row_units, sizes),
            model.hessian.scaled(sizes / height, sizes),
        )

    def definite_factor(
        self, model: Model, diagonal: Diagonal, last: Array, most: float = _LARGEST_SHIFT
    ) -> tuple[Factor, Array]:
        """A factor, and the shift that made it definite, if any up to ``most`` does.

        After none at all, it tries a third of the ``last`` one, and then larger ones.
        """

        def attempt(carry: tuple[Factor, Array, Array]) -> tuple[Factor, Array, Array]:
            shift = carry[2]
            factor = self.algebra.factor(model, diagonal.shifted(shift))
            first = xp.where(last > 0, xp.maximum(last / 3, self.epsilon), _FIRST_SHIFT)
            return factor, shift, xp.where(shift > 0, shift * xp.where(last > 0, 8, 100), first)

        zero = xp.zeros_like(last)
        return loop(
            lambda carry: ~carry[0].is_definite & (carry[2] <= most),
            attempt,
            (self.algebra.blank_factor(diagonal), zero, zero),
        )[:2]


def residuals(
    model: Model, diagonal: Diagonal, a: Array, b: Array, dx: Array, dy: Array
) -> tuple[Array, Array]:
    """What a solution leaves of each right side."""
    forces = model.hessian.times(dx) + diagonal.of_variables * dx
    stretches = dy / xp.where(diagonal.of_rows > 0, diagonal.of_rows, 1)
    return (
        a - forces + model.jacobian.transposed_times(dy),
        b - model.jacobian.times(dx) - stretches,
    )

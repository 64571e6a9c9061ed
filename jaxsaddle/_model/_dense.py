"""The model from the eigenpairs of the whole Hessian."""

import math

from jaxsaddle._engine import Array, tree_map, xp
from jaxsaddle._model._model import NewtonStep, Spectrum
from jaxsaddle._model._scales import Scales, flattened, scales_of
from jaxsaddle._objective import Objective, Point
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._dense_pt_solve import with_unit_rows
from jaxsaddle.linalg._eigenpairs import finite_eigh, lowest_eigenvector
from jaxsaddle.linalg._equilibration import equilibrate_matrix
from jaxsaddle.linalg._lowest_eigenvalue import Bottom
from jaxsaddle.linalg._pt_inverse import pt_solve
from jaxsaddle.linalg._vectors import Vector, matmul


class DenseModel:
    """``matrix`` and ``flat`` are those of ``balanced_hessian``. Held coordinates do not move."""

    face = None

    def __init__(
        self,
        objective: Objective,
        point: Point,
        matrix: Array,
        flat: Scales,
        is_held: Array | None = None,
    ) -> None:
        self._objective, self._point, self._flat_scales = objective, point, flat
        self._is_held = is_held
        self._matrix = matrix if is_held is None else with_unit_rows(matrix, is_held)
        self._weights, self._is_idle = flat.weights, flat.is_idle
        self._gradient, self._unflatten = vectors.flatten(point.grad)
        self._gradient = self._moving(self._gradient)
        self._values, self._columns = finite_eigh(self._matrix)
        self._norm = xp.maximum(xp.max(xp.abs(self._values)), 1)
        self._flat_share = xp.full_like(self._norm, objective.curvature_error)
        self._flat = self._flat_share * self._norm
        # Just off a symmetry's minima, its eigenvalues scatter as far above zero as below.
        self._is_curved = self._values > xp.maximum(self._flat, -4 * self._values[0])
        self._radius = xp.maximum(flat.extent, xp.sqrt(xp.abs(point.value)))

        def by_leaf(entries: Array) -> Vector:
            return vectors.magnitudes(self._unflatten(entries.astype(self._weights.dtype)))

        is_idle = tree_map(lambda leaf: leaf > 0, by_leaf(self._moving(flat.is_idle)))
        self.scales = Scales(by_leaf(flat.weights), is_idle, flat.extent)

    def holding(self, is_held: Vector) -> "DenseModel":
        flat = vectors.flatten_parts(is_held, self._point.x) > 0
        return DenseModel(self._objective, self._point, self._matrix, self._flat_scales, flat)

    def rebalanced_without(self, is_held: Vector) -> "DenseModel":
        flat = vectors.flatten_parts(is_held, self._point.x) > 0
        matrix = xp.where(flat[:, None] | flat, 0, self._matrix)
        balance = equilibrate_matrix(matrix, xp.ones_like(self._weights))
        matrix = balance.weights[:, None] * matrix * balance.weights
        balance = balance._replace(weights=balance.weights * self._weights)
        scales = scales_of(flattened(self._objective.projected(self._point)), balance)
        return DenseModel(self._objective, self._point, matrix, scales, flat)

    def curvature(self, direction: Vector) -> Array:
        balanced = vectors.flatten(direction)[0] / self._weights
        return vectors.dot(balanced, matmul(self._matrix, balanced))

    def _moving(self, entries: Array) -> Array:
        return entries if self._is_held is None else xp.where(self._is_held, 0, entries)

    def newton_step(self, is_thorough: Array) -> NewtonStep:
        pairs, gradient = (self._values, self._columns), self._weights * self._gradient
        step = pt_solve(pairs, gradient, self._flat / 16, self._radius.astype(gradient.dtype))
        return NewtonStep(self._in_user_units(-step), xp.bool_(True), xp.int32(len(step)))

    def spectrum(self) -> Spectrum:
        lowest, direction = self._values[0], lowest_eigenvector(self._values, self._columns)
        direction = self._moving(direction)
        is_still = self._is_idle if self._is_held is None else self._is_idle | self._is_held
        stiffest = xp.min(xp.where(is_still, math.inf, self._weights))
        return Spectrum(
            self._bottom(self._weights * direction),
            rounding=self._flat / stiffest / stiffest,
            direction=self._in_user_units(direction),
            lowest=lowest / self._norm,
            flat=self._flat_share,
            is_definite=lowest > self._flat,
            has_flat_space=xp.sum(~self._is_curved) > 1,
        )

    def correction(self, trial: Point) -> Vector:
        """The damping grows with the gradient, as the change in the Hessian does."""
        gradient = self._moving(vectors.flatten(trial.grad)[0])
        components = matmul(self._weights * gradient, self._columns)
        damping = xp.max(xp.abs(components)) / self._radius.astype(components.dtype)
        steps = xp.where(self._is_curved, components / (self._values + damping), 0)
        return self._in_user_units(-matmul(self._columns, steps))

    def sample(self, draw: Vector) -> Vector:
        """From the flat subspace, or else from the Gaussian that has this curvature."""
        is_flat = ~self._is_curved
        spread = xp.where(is_flat[0], is_flat, xp.rsqrt(xp.abs(self._values)))
        components = matmul(vectors.flatten(draw)[0], self._columns)
        return self._in_user_units(matmul(self._columns, spread * components))

    def _in_user_units(self, balanced: Array) -> Vector:
        return self._unflatten(self._moving(self._weights * balanced))

    def _bottom(self, known: Array) -> Bottom:
        """The lowest eigenpair in the user's units, where rounding can swamp the small end.

        A definite Hessian gives it as the top of its inverse. Otherwise the ``known`` direction,
        which has the lowest balanced curvature, stands in if rounding hides the sign.
        """
        lowest, weights, moving = self._values[0], self._weights, self._moving(self._weights)
        is_definite, unit = lowest > self._flat, xp.max(moving)
        root = (moving / unit)[:, None] * self._columns * xp.rsqrt(xp.abs(self._values))
        hessian = self._moving(self._matrix / weights[:, None] / weights)
        values, columns = finite_eigh(xp.where(is_definite, -matmul(root, root.T), hessian))
        eigenvalue = xp.where(is_definite, -1 / values[0] / unit / unit, values[0])

        length, norm = vectors.norm(known), xp.max(xp.abs(values))
        is_swamped = (lowest < -self._flat) & (eigenvalue > -self._flat_share * norm)
        direction = xp.where(is_swamped, known / length, lowest_eigenvector(values, columns))
        return Bottom(
            xp.where(is_swamped, lowest / length / length, eigenvalue),
            xp.where(is_swamped, xp.fmin(eigenvalue, 0) - self._flat_share * norm, eigenvalue),
            self._unflatten(self._moving(direction)),
            xp.zeros_like(norm),
            xp.int32(0),
        )

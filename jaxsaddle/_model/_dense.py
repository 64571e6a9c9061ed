"""The model from the eigenpairs of the whole Hessian."""

import math

from jaxsaddle._engine import Array, tree_map, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._model._constants import MARGIN
from jaxsaddle._model._model import NewtonStep, Spectrum
from jaxsaddle._model._scales import Scales, flattened, scales_of
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._dense_pt_solve import with_unit_rows
from jaxsaddle.linalg._eigenpairs import finite_eigh, lowest_eigenvector
from jaxsaddle.linalg._equilibration import equilibrate_matrix
from jaxsaddle.linalg._lowest_eigenvalue import LowestEigenpair
from jaxsaddle.linalg._pt_inverse import pt_solve
from jaxsaddle.linalg._vectors import Vector, matmul

SYMMETRY_SCATTER = 4  # Tuned. Its eigenvalues lie this many times as far above zero as below.


class DenseModel:
    """``matrix`` and ``scales`` are those of ``balanced_hessian``. Held coordinates do not move."""

    face = None
    has_matrix = True

    def __init__(
        self,
        objective: Objective,
        point: Point,
        matrix: Array,
        scales: Scales,
        is_held: Array | None = None,
    ) -> None:
        self._objective, self._point, self._given_scales = objective, point, scales
        self._is_held = is_held
        self._matrix = matrix if is_held is None else with_unit_rows(matrix, is_held)
        self._weights, self._is_idle = scales.weights, scales.is_idle
        self._gradient, self._unflatten = vectors.flatten(point.grad)
        self._gradient = self._moving(self._gradient)
        self._values, self._columns = finite_eigh(self._matrix)
        self._norm = xp.maximum(xp.max(xp.abs(self._values)), 1)
        self._zero_share = xp.full_like(self._norm, objective.curvature_error)
        self._zero = self._zero_share * self._norm
        # Just off a symmetry's minima, its eigenvalues scatter as far above zero as below.
        scatter = -SYMMETRY_SCATTER * self._values[0]
        self._is_curved = self._values > xp.maximum(self._counting_threshold(), scatter)
        self._radius = xp.maximum(scales.extent, xp.sqrt(xp.abs(point.value)))

        is_idle = tree_map(lambda leaf: leaf > 0, self._by_leaf(self._moving(scales.is_idle)))
        is_limited = tree_map(lambda leaf: leaf > 0, self._by_leaf(scales.is_limited))
        self.scales = Scales(
            self._by_leaf(scales.weights), is_idle, scales.extent, scales.evaluations, is_limited
        )

    def _by_leaf(self, entries: Array) -> Vector:
        return vectors.magnitudes(self._unflatten(entries.astype(self._weights.dtype)))

    def moving(self, vector: Vector) -> Vector:
        return self._unflatten(self._moving(vectors.flatten(vector)[0]))

    def holding(self, is_held: Vector) -> "DenseModel":
        held = vectors.flatten_parts(is_held, self._point.x) > 0
        return DenseModel(self._objective, self._point, self._matrix, self._given_scales, held)

    def rebalanced_without(self, is_held: Vector) -> "DenseModel":
        held = vectors.flatten_parts(is_held, self._point.x) > 0
        matrix = xp.where(held[:, None] | held, 0, self._matrix)
        balance = equilibrate_matrix(matrix, lambda: xp.ones_like(self._weights))
        # A unit only grows here, and must not outgrow the one that a nearby point has limited.
        factors = xp.where(self._given_scales.is_limited, 1, balance.weights)
        matrix = factors[:, None] * matrix * factors
        balance = balance._replace(weights=factors * self._weights)
        scales = scales_of(flattened(self._objective.projected(self._point)), balance)
        scales = scales.limited_as(self._given_scales)
        return DenseModel(self._objective, self._point, matrix, scales, held)

    def times(self, direction: Vector) -> Vector:
        balanced = vectors.flatten(direction)[0] / self._weights
        return self._unflatten(matmul(self._matrix, balanced) / self._weights)

    def _moving(self, entries: Array) -> Array:
        return entries if self._is_held is None else xp.where(self._is_held, 0, entries)

    def newton_step(self, is_thorough: Array) -> NewtonStep:
        pairs, gradient = (self._values, self._columns), self._weights * self._gradient
        step = pt_solve(pairs, gradient, self._zero / 16, self._radius.astype(gradient.dtype))
        return NewtonStep(
            self._in_user_units(-step),
            xp.bool_(True),
            self._values[0] > self._zero,
            self._values[0] < -self._zero,
            xp.int32(len(step)),
        )

    def spectrum(self) -> Spectrum:
        lowest, direction = self._values[0], lowest_eigenvector(self._values, self._columns)
        direction = self._moving(direction)
        is_still = self._is_idle if self._is_held is None else self._is_idle | self._is_held
        stiffest = xp.min(xp.where(is_still, math.inf, self._weights))
        threshold = self._counting_threshold()
        is_zero = xp.abs(self._values) <= threshold
        return Spectrum(
            self._lowest_in_user_units(self._weights * direction),
            rounding=self._zero / stiffest / stiffest,
            direction=self._in_user_units(direction),
            lowest=lowest / self._norm,
            zero_threshold=self._zero_share,
            index=xp.sum(self._values < -threshold, dtype=xp.int32),
            nullity=xp.sum(is_zero, dtype=xp.int32),
            flat_shares=self._by_leaf(xp.sqrt(xp.sum(self._columns**2 * is_zero, axis=1))),
            is_cone_open=xp.bool_(False),
            is_definite=lowest > self._zero,
            has_flat_space=xp.sum(~self._is_curved) > 1,
        )

    def _counting_threshold(self) -> Array:
        """For each eigenvalue, the size that cancellation or a symmetry explains.

        Off the exact minimum, a rotation has a curvature of about ‖g‖ / ‖x‖ in the user's units.
        """
        lengths = xp.sum((self._weights[:, None] * self._columns) ** 2, axis=0)
        of_orbit = MARGIN * vectors.norm(self._gradient) / vectors.norm(self._point.x) * lengths
        return xp.fmin(self._zero**0.75 + xp.nan_to_num(of_orbit), self._zero**0.5)

    def inverse_times(self, gradient: Vector, bend: Array) -> Vector:
        balanced = self._weights * self._moving(vectors.flatten(gradient)[0])
        gained = xp.where(self._is_curved, bend * bend, bend + self._zero)
        steps = matmul(balanced, self._columns) / (xp.abs(self._values) + gained)
        return self._in_user_units(matmul(self._columns, steps))

    def sample(self, draw: Vector) -> Vector:
        """From the flat subspace, or else from the Gaussian that has this curvature."""
        is_flat = ~self._is_curved
        spread = xp.where(is_flat[0], is_flat, xp.rsqrt(xp.abs(self._values)))
        components = matmul(vectors.flatten(draw)[0], self._columns)
        return self._in_user_units(matmul(self._columns, spread * components))

    def _in_user_units(self, balanced: Array) -> Vector:
        return self._unflatten(self._moving(self._weights * balanced))

    def _lowest_in_user_units(self, known: Array) -> LowestEigenpair:
        """The lowest eigenpair in the user's units, where rounding can swamp the small end.

        A definite Hessian gives it as the top of its inverse. Otherwise the ``known`` direction,
        which has the lowest balanced curvature, stands in if rounding hides the sign.
        """
        lowest, weights, moving = self._values[0], self._weights, self._moving(self._weights)
        is_definite, unit = lowest > self._zero, xp.max(moving)
        root = (moving / unit)[:, None] * self._columns * xp.rsqrt(xp.abs(self._values))
        hessian = self._moving(self._matrix / weights[:, None] / weights)
        values, columns = finite_eigh(xp.where(is_definite, -matmul(root, root.T), hessian))
        eigenvalue = xp.where(is_definite, -1 / values[0] / unit / unit, values[0])

        length, norm = vectors.norm(known), xp.max(xp.abs(values))
        is_swamped = (lowest < -self._zero) & (eigenvalue > -self._zero_share * norm)
        direction = xp.where(is_swamped, known / length, lowest_eigenvector(values, columns))
        return LowestEigenpair(
            xp.where(is_swamped, lowest / length / length, eigenvalue),
            xp.where(is_swamped, xp.fmin(eigenvalue, 0) - self._zero_share * norm, eigenvalue),
            self._unflatten(self._moving(direction)),
            xp.zeros_like(norm),
            xp.int32(0),
        )

"""Levenberg-Marquardt, which turns to the true Hessian where the residuals stay large."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax

from jaxsaddle._engine import Array, loop, select, when, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._model._rounding import value_rounding
from jaxsaddle._model._scales import flattened, lift_of, scales_of
from jaxsaddle._model._slopes import short_step
from jaxsaddle._model._tolerances import Tolerances
from jaxsaddle._solvers._base import Move, Solver
from jaxsaddle._solvers._bounded_step import bounded_step
from jaxsaddle._solvers._krylov_ncn import KrylovNCN
from jaxsaddle._solvers._radius import descend, own_units
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._equilibration import equilibrate_columns
from jaxsaddle.linalg._least_squares import compressed, within_radius
from jaxsaddle.linalg._vectors import Operator, Vector, matmul

_MOST_ENTRIES = 2**25
_MOST_RANK = 1000
# A long first step can land in another basin. Below a third, the line search's doublings could
# take a variable that is too large across zero.
_FIRST_RADIUS = 0.35
FEW = 12  # Up to this rank, a new Jacobian costs little more than a correction.
_MOST_CORRECTIONS = 32
_SPREAD = 5 / 8  # Of the digits. A Hessian, which squares the sizes, resolves only half.
_SMALL_SHARE = 0.02  # Of the value. If the linear model can gain no more, the residuals are large.
_MISJUDGED = 0.1  # Near a minimum, this error of the model is also Gauss-Newton's rate.
_FAST_FALL = 0.2  # Fletcher and Xu's share of the value, which shows that residuals are vanishing.


def fits_in_memory(rows: int, columns: int) -> bool:
    return rows * columns <= _MOST_ENTRIES and min(rows, columns) <= _MOST_RANK


class _Memory(NamedTuple):
    radius: Array
    needs_hessian: Array
    newton: Any


def _fell_slowly(before: Point, after: Point) -> Array:
    return after.value > (1 - _FAST_FALL) * before.value


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LevenbergMarquardt(Solver):
    """Gauss-Newton within a radius, from a factorisation of the Jacobian in each variable's units.

    Attributes:
        newton: The method for steps with the true Hessian.
    """

    newton: Solver

    _takes_newton_steps = True

    def _first_memory(self, point: Point, key: Array) -> _Memory:
        radius = xp.full_like(point.grad_norm, _FIRST_RADIUS)
        return _Memory(radius, xp.bool_(False), self.newton._first_memory(point, key))

    def _move(
        self, objective: Objective, point: Point, memory: _Memory, tolerances: Tolerances
    ) -> Move:
        def newton_move() -> Move:
            move = self.newton._move(objective, point, memory.newton, tolerances)
            return move._replace(
                memory=_Memory(memory.radius, _fell_slowly(point, move.point), move.memory)
            )

        gauss_newton_move = functools.partial(_gauss_newton_move, objective, point, memory)
        move = when(~memory.needs_hessian, gauss_newton_move, Move(point, memory))
        return when(memory.needs_hessian, newton_move, move)


def _gauss_newton_move(objective: Objective, point: Point, memory: _Memory) -> Move:
    flat, unflatten = flattened(objective.projected(point)), vectors.flatten(point.x)[1]
    lift = lift_of(flat)
    factor, residuals = objective.jacobian(point, lift)
    target = residuals.flat(residuals.entries).astype(flat.x.dtype)
    corrections = min(max(min(factor.shape) - FEW, 0), _MOST_CORRECTIONS)
    if not corrections or objective.box is not None:  # Corrections need every row.
        factor, target = compressed(factor, target)
    balance = equilibrate_columns(factor)
    weights = scales_of(flat, balance._replace(weights=balance.weights * lift)).weights
    sizes = own_units(flat, weights, objective.epsilon**-_SPREAD)
    units, largest = weights * sizes, xp.max(sizes)
    factor, target = factor * (units / lift / largest), target / largest
    gradient = units * flat.grad / largest / largest

    if objective.box is None:
        step, damped_solve = within_radius(factor, target, memory.radius)
        if corrections:

            def residuals_after(step: Array) -> Array:
                x = vectors.add_scaled(point.x, -1, unflatten(units * step))
                return residuals.flat(objective.residuals(x).entries).astype(step.dtype) / largest

            aim = target - matmul(factor, step)
            step = _bent(step, residuals_after, lambda seen: damped_solve(seen - aim), corrections)
    else:

        def solve(is_held: Array, _: Vector, to_bound: Array) -> Array:
            free = xp.where(is_held, 0, factor)
            return within_radius(free, target + matmul(factor, to_bound), memory.radius)[0]

        def product(vector: Array) -> Array:
            return matmul(matmul(factor, vector), factor)

        step = bounded_step(objective.box, point, weights, sizes, product, solve, memory.radius)
    search, radius = descend(
        objective, point, step, gradient, lambda step: unflatten(units * step), memory.radius
    )

    # The change in slope along the step gives the true curvature, even where values are too close.
    moved = flattened(search.point).x - flat.x
    curvature = vectors.dot(moved, flattened(search.point).grad - flattened(point).grad)
    image = matmul(factor, moved / units) * largest
    is_misjudged = ~(xp.abs(curvature / vectors.dot(image, image) - 1) <= _MISJUDGED)
    needs_hessian = is_misjudged & (search.point.value > (1 - _SMALL_SHARE) * point.value)
    is_visible = point.value - search.point.value > value_rounding(objective, point.value)
    needs_hessian &= is_visible | (short_step(flat.x, flat.grad, moved) >= 1)
    if objective.box is None:
        needs_hessian &= vectors.dot(target, target) * largest**2 < 2 * _SMALL_SHARE * point.value
    return Move(
        search.point,
        _Memory(xp.minimum(radius, 1), needs_hessian, memory.newton),
        done=search.step == 0,
        evaluations=search.evaluations,
    )


def _bent(step: Array, residuals_after: Operator, correction: Operator, most: int) -> Array:
    """Bend the step along its valley, toward the residuals that the linear model predicted."""

    def correct(carry: tuple) -> tuple:
        trial, best, lowest, count, _ = carry
        residuals = residuals_after(trial)
        total = vectors.dot(residuals, residuals)
        helps = total < lowest
        best, lowest = select(helps, (trial, total), (best, lowest))
        return trial + correction(residuals), best, lowest, count + 1, helps

    first = step, step, xp.full((), math.inf, step.dtype), xp.int32(0), xp.bool_(True)
    return loop(lambda carry: carry[4] & (carry[3] <= most), correct, first)[1]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class KrylovLevenbergMarquardt(KrylovNCN):
    """Damped conjugate gradients on ``JᵀJ`` while the value falls fast, and else on the Hessian."""

    def _first_memory(self, point: Point, key: Array) -> Any:
        return super()._first_memory(point, key), xp.bool_(False)

    def _move(
        self, objective: Objective, point: Point, memory: Any, tolerances: Tolerances
    ) -> Move:
        own, needs_hessian = memory
        hessian = objective.hessian_operator(point.x, point.grad)
        gauss_newton = objective.gauss_newton_operator(point)

        def curvature(vector: Vector) -> Vector:
            product = when(~needs_hessian, lambda: gauss_newton(vector), vector)
            return when(needs_hessian, lambda: hessian(vector), product)

        move = self._move_with(curvature, objective, point, own, tolerances)
        return move._replace(memory=(move.memory, _fell_slowly(point, move.point)))

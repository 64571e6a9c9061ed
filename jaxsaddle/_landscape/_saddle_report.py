"""The outcome of a search for a saddle, in the user's units."""

import math
from typing import NamedTuple

from jaxsaddle._engine import Array, xp
from jaxsaddle._function import Point
from jaxsaddle._landscape._decide import Action
from jaxsaddle._landscape._examination import Facts
from jaxsaddle._landscape._local_model import LocalModel, Memory, Surface
from jaxsaddle._results._counts import Counts
from jaxsaddle._results._diagnosis import Diagnosis, Finding
from jaxsaddle._results._solution import Certificate, Kind, Status
from jaxsaddle._solve._monitor import Record
from jaxsaddle._solve._stage import Outcome, Task
from jaxsaddle._verdict._classification import first_that_holds
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._eigenpairs import finite_eigh, lowest_eigenvector
from jaxsaddle.linalg._lowest_eigenvalue import LowestEigenpair

_STATUSES = {
    Action.FOUND: Status.CONVERGED,
    Action.STOPPED: Status.STOPPED,
    Action.NOT_FINITE: Status.NON_FINITE,
    Action.OUT_OF_STEPS: Status.MAX_STEPS,
}


class Ending(NamedTuple):
    """The last action, and what a report needs of the model on which it was decided.

    Attributes:
        negative: With ``nullity``, it is −1 unless that model could count them.
        mode: The lowest, in the user's units, with its ``curvature`` in balanced ones.
    """

    action: Array
    is_stationary: Array
    has_flat_modes: Array
    negative: Array
    nullity: Array
    decrement: Array
    curvature: Array
    mode: Array
    matrix: Array

    @staticmethod
    def none(memory: Memory) -> "Ending":
        no, unknown, zeros = xp.bool_(False), xp.int32(-1), xp.zeros_like(memory.weights)
        numbers = unknown, unknown, zeros[0], zeros[0], zeros, memory.matrix
        return Ending(xp.int32(Action.STEP), no, no, *numbers)


def ending_at(action: Array, model: LocalModel, facts: Facts) -> Ending:
    modes = model.modes
    has_all_modes = xp.bool_(len(modes.values) == len(model.weights))
    is_counted = has_all_modes & facts.is_finite & facts.is_fresh & ~facts.is_guided
    is_counted |= action == Action.FOUND
    nullity = facts.flat + model.symmetric.held_count
    return Ending(
        action,
        facts.is_stationary & facts.is_finite & (action != Action.FALSE_SYMMETRY),
        facts.flat > 0,
        xp.where(is_counted, facts.negative, xp.int32(-1)),
        xp.where(is_counted, nullity, xp.int32(-1)),
        facts.decrement,
        modes.values[0],
        model.weights * modes.rows[0],
        model.memory.matrix,
    )


def saddle_outcome(
    task: Task, surface: Surface, point: Point, ending: Ending, counts: Counts, record: Record
) -> Outcome:
    statuses = {status: ending.action == action for action, status in _STATUSES.items()}
    status = first_that_holds(statuses, otherwise=Status.STALLED)
    has_failed = (status == Status.STALLED) | (status == Status.MAX_STEPS)
    is_flat = has_failed & ending.has_flat_modes
    finding = first_that_holds(
        {
            Finding.NAN_VALUE: ~xp.isfinite(point.value),
            Finding.NAN_GRADIENT: ~point.is_finite,
            Finding.NAN_CURVATURE: ending.action == Action.NOT_FINITE,
            Finding.AT_FLOOR: ending.action == Action.AT_FLOOR,
            Finding.FALSE_SYMMETRY: ending.action == Action.FALSE_SYMMETRY,
            Finding.UNDECLARED_SYMMETRY: is_flat & xp.bool_(not surface.has_symmetries),
            Finding.NO_SADDLE: ending.action == Action.LOST,
        },
        otherwise=Finding.NONE,
    )
    certificate, shaped = _certificate(task, surface, point, ending), surface.shaped_point(point)
    suspects = vectors.magnitudes(
        surface.shaped(xp.asarray(~xp.isfinite(point.grad), point.x.dtype))
    )
    diagnosis, no = Diagnosis(finding, suspects, xp.bool_(True)), xp.bool_(False)
    return Outcome(*shaped[:3], status, counts, certificate, diagnosis, record.history, no)


def _certificate(task: Task, surface: Surface, point: Point, ending: Ending) -> Certificate:
    objective, is_stationary = surface.objective, ending.is_stationary
    is_minimum = (ending.action == Action.FOUND) & (ending.negative == 0)
    kind = first_that_holds(
        {
            Kind.STRICT_MINIMUM: is_minimum & (ending.nullity == 0),
            Kind.FLAT_MINIMUM: is_minimum,
            Kind.SADDLE: is_stationary & (ending.negative > 0),
            Kind.UNPROVED: is_stationary,
        },
        otherwise=Kind.NOT_STATIONARY,
    )
    lowest, norm = _lowest_pair(surface, ending), point.grad_norm
    x, _, grad, _ = surface.shaped_point(point)
    return Certificate(
        grad_norm=norm,
        min_eigenvalue=lowest.eigenvalue,
        lower_bound=lowest.lower_bound,
        direction=surface.shaped(lowest.direction),
        is_stationary=is_stationary,
        is_saddle=kind == Kind.SADDLE,
        gtol=task.settings.tolerances.gtol.otherwise(xp.where(is_stationary, 2 * norm, norm / 2)),
        ctol=objective.curvature_error * lowest.operator_norm,
        is_strict=kind == Kind.STRICT_MINIMUM,
        remaining_decrease=ending.decrement / 2,
        by_differences=xp.bool_(objective.by_differences),
        active=None if objective.box is None else objective.box.active(x, grad),
        kind=kind,
        index=ending.negative,
        nullity=ending.nullity,
    )


def _lowest_pair(surface: Surface, ending: Ending) -> LowestEigenpair:
    """That of the Hessian, unless rounding swamps it. Then the lowest balanced mode stands in."""
    length, none = vectors.norm(ending.mode), xp.int32(0)
    curvature, mode = ending.curvature / length / length, vectors.normalize(ending.mode)
    if not surface.is_dense:
        return LowestEigenpair(
            curvature, xp.full_like(length, -math.inf), mode, abs(curvature), none
        )
    norm = xp.max(xp.sum(xp.abs(ending.matrix), axis=1))
    values, columns = finite_eigh(ending.matrix + xp.diag(xp.where(surface.is_free, 0, 2 * norm)))
    rounding = surface.objective.curvature_error * norm
    is_swamped = (xp.abs(values[0]) <= rounding) & ((curvature < 0) | (ending.nullity == 0))
    return LowestEigenpair(
        xp.where(is_swamped, curvature, values[0]),
        xp.where(is_swamped, -2 * rounding, values[0]),
        xp.where(
            is_swamped, mode, xp.where(surface.is_free, lowest_eigenvector(values, columns), 0)
        ),
        norm,
        none,
    )

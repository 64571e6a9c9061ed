"""What the factorisation proves at the end of Newton's steps on an active set.

Near the point, the augmented Lagrangian of the held limits is at most f wherever the constraints
hold. So where it has a minimum, f has one, whether or not the rows are independent. An inequality
supports only as much stiffness as its multiplier pays for, so one without a multiplier is free.

The strict test is Kantorovich's, as without constraints:

1. The KKT system is definite, well beyond its rounding.
2. Newton's decrement is within the rounding of f and of the rows.
3. Far beyond Newton's step, the slopes and the rows change as the system says.

A flat minimum needs a system that is semidefinite, slopes that are all rounding, and a sample: from
a kick either way along the flat directions, Newton's steps end at a stationary point of that value.
"""

import functools
from typing import NamedTuple

from jaxsaddle._constraints._active_newton import MOST_STEPS, newton_on_active_set
from jaxsaddle._constraints._active_point import ActivePoint, flat_level
from jaxsaddle._constraints._balanced import Balanced, Diagonal, Factor
from jaxsaddle._constraints._progress import Progress, Tracker
from jaxsaddle._engine import Array, loop, repeat, select, when, xp
from jaxsaddle._model._constants import VALUE_ROUNDINGS
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors

_MARGIN = 256  # Roundings of the Hessian's rows.
_PROBE_ENERGY = 256  # Times what rounding or Newton's step can gain.
_PROBE_TOLERANCE = 1 / 4
PROBES = 4
FLAT_EVALUATIONS = 2 * (MOST_STEPS + 1)  # At most.
_KICK = 0.03  # Of the variables' sizes.
_CONFINED = 1e3  # Sizes. Within a wider range, a sample would see too little of a variable.


class Proof(NamedTuple):
    """``factor`` is that of the test, and ``decrease`` is half of Newton's decrement."""

    holds: Array
    factor: Factor
    decrease: Array
    evaluations: Array


def _noise(problem: Balanced, point: ActivePoint) -> Array:
    """What one rounding of the variables and the rows does to the Lagrangian's terms."""
    sizes, model = xp.abs(point.sample.x), point.model
    of_rows = point.multipliers * (model.jacobian.term_sizes(sizes) + xp.abs(point.sample.rows))
    return problem.epsilon * vectors.norm(xp.concatenate([model.grad * sizes, of_rows]))


def _allowed(problem: Balanced, point: ActivePoint) -> Array:
    sizes, epsilon = xp.abs(point.sample.x), problem.epsilon
    of_x = epsilon**2 * vectors.dot(sizes, point.model.hessian.term_sizes(sizes))
    return VALUE_ROUNDINGS * (epsilon * xp.abs(point.sample.value) + _noise(problem, point) + of_x)


def _support(problem: Balanced, point: ActivePoint) -> Diagonal:
    """A multiplier z outweighs a spring of stiffness z / d up to the distance d.

    That is a small share of the sizes, or less if f has risen by half its digits on the way.
    """
    size, epsilon, held = problem.size, problem.epsilon, point.diagonal(problem)
    pressures = -point.sides * point.model.slopes(point.multipliers)
    pressures = xp.maximum(pressures - _MARGIN * epsilon, 0)
    springs = pressures * xp.clip(
        pressures / epsilon**0.5, epsilon ** (-1 / 3), epsilon ** (-2 / 3)
    )
    is_fixed = problem.is_fixed
    rows = xp.where(is_fixed[size:], held.of_rows, xp.minimum(springs[size:], held.of_rows))
    return Diagonal(~is_fixed[:size], springs[:size], rows)


def _is_candidate(problem: Balanced, point: ActivePoint) -> Array:
    """Beside a cusp, huge multipliers would make the rows' rounding excuse any slope."""
    return point.is_admissible & (vectors.max_abs(point.multipliers) < problem.epsilon**-0.5)


def strict_proof(problem: Balanced, point: ActivePoint, may_probe: Array | bool) -> Proof:
    model, epsilon, support = point.model, problem.epsilon, _support(problem, point)
    curvatures = model.hessian.term_sizes(xp.ones_like(model.grad))
    margins = _MARGIN * epsilon * (curvatures + epsilon**0.25)
    factor = problem.algebra.factor(model, support.shifted(-margins))
    compliance = functools.partial(problem.algebra.compliance, model, factor)
    slopes = point.free_slopes(problem)
    decrement = xp.abs(vectors.dot(slopes, compliance(slopes)))
    is_stationary = factor.is_definite & (decrement <= _allowed(problem, point) + epsilon**2)

    # One force is rich in the lowest curvatures. The other moves every variable, along any tail.
    draw = draws.fixed_unit(problem.size, slopes.dtype)
    weights = xp.sqrt(curvatures + support.of_variables + epsilon**0.5)
    along = vectors.normalize(slopes / weights)
    mixed = weights * (draw + xp.where(vectors.dot(along, draw) < 0, -2, 2) * along)
    mixed = mixed * (point.offsets == 0)
    soft = vectors.normalize(compliance(draw))
    # The soft probe goes beyond the rounding of f, and the mixed one beyond that of the slopes.
    noise = _noise(problem, point) + epsilon
    energies = _PROBE_ENERGY * (decrement + noise), _PROBE_ENERGY * (decrement + noise**1.5)

    def probe(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        number = carry[1]
        force, energy = select(number < PROBES // 2, (soft, energies[0]), (mixed, energies[1]))
        sense = (1 - 2 * (number % 2)).astype(draw.dtype)
        return _holds_under(problem, point, factor, sense * force, energy), number + 1

    first = _is_candidate(problem, point) & is_stationary & may_probe, xp.int32(0)
    holds, probes = loop(lambda carry: carry[0] & (carry[1] < PROBES), probe, first)
    return Proof(holds, factor, decrement / 2, probes)


def _holds_under(
    problem: Balanced, point: ActivePoint, factor: Factor, force: Array, energy: Array
) -> Array:
    """Whether a step with the same factor undoes most of the model's error, where a force leads."""
    model, (x, value, rows, _) = point.model, point.sample
    solve = functools.partial(problem.algebra.solve, model, factor)
    dx, dy = solve(force, xp.zeros_like(rows))
    length = xp.sqrt(energy * vectors.reciprocal(vectors.dot(force, dx)))
    force, dx, dy = length * force, length * dx, length * dy
    ahead = problem.sample(problem.box.clip(x + dx), point.multipliers + dy)
    move, slopes = ahead.x - x, model.slopes(point.multipliers)[: problem.size]
    change = model.hessian.times(move)
    expected = slopes + change - model.jacobian.transposed_times(dy)
    bend = ahead.rows - rows - model.jacobian.times(move) - problem.softness * dy
    # The slope of a variable on its bound can be infinite, or change by any amount just inside.
    error = xp.where(point.sides[: problem.size] == 0, expected - ahead.slopes, 0)
    back = solve(error, xp.where(factor.diagonal.of_rows > 0, -bend, 0))[0]
    is_linear = vectors.max_abs(back) <= _PROBE_TOLERANCE * vectors.max_abs(dx)
    is_linear &= xp.abs(vectors.dot(force, back)) <= _PROBE_TOLERANCE * energy

    # A gradient that is not that of the value can vanish where the value still falls.
    rise = ahead.value - value - vectors.dot(point.multipliers, ahead.rows - rows)
    shortfall = vectors.dot(slopes + change / 2, move) - rise
    stays_above = shortfall <= _PROBE_TOLERANCE * energy + _allowed(problem, point)
    has_room = xp.all(xp.abs(dx) <= xp.maximum(problem.box.upper - x, x - problem.box.lower))
    return is_linear & stays_above & has_room


def zero_level(problem: Balanced) -> float:
    """The balanced curvature that counts as zero in a proof."""
    return max(flat_level(problem.epsilon), problem.algebra.resolution)


def flat_proof(problem: Balanced, point: ActivePoint, progress: Progress) -> Proof:
    """A small problem's flat directions must lie in its bounds. The charts search all others."""
    level, support = zero_level(problem), _support(problem, point)
    widths = problem.box.upper - problem.box.lower
    is_sampled = (widths <= _CONFINED) | (problem.softness > 0) | (not problem.problem.is_dense)
    shifts = xp.where(is_sampled, level, -_MARGIN * problem.epsilon).astype(widths.dtype)
    factor = problem.algebra.factor(point.model, support.shifted(shifts))
    unwatched = Tracker(problem.problem, xp.int32(2**30), None)

    def flatten(_: Array, direction: Array) -> Array:
        direction = problem.algebra.compliance(point.model, factor, is_sampled * direction)
        return direction / vectors.max_abs(direction)

    def samples() -> tuple[Array, Array, Array]:
        kick = _KICK * repeat(0, 3, flatten, draws.scattered_like(xp.uint32(0), widths))

        def sample(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            _, number, evaluations = carry
            x = problem.box.clip(point.sample.x + xp.where(number == 0, kick, -kick))
            start = point._replace(sample=problem.sample(x, point.multipliers))
            run = newton_on_active_set(
                problem, unwatched, start, progress, carry[0], must_level=True
            )
            end = run.point
            is_same = xp.abs(end.sample.value - point.sample.value) <= _allowed(problem, point)
            return end.is_admissible & end.is_level & is_same, number + 1, evaluations + run.turns

        return loop(lambda carry: carry[0] & (carry[1] < 2), sample, (is_due, zero, zero))

    is_due, zero = _is_candidate(problem, point) & factor.is_definite, xp.int32(0)
    holds, _, evaluations = when(is_due, samples, (xp.bool_(False), zero, zero))
    return Proof(holds, factor, xp.zeros_like(point.error), evaluations)

"""Which rows are active at a point, and the chart that holds them."""

from jaxsaddle._constraints._chart import Chart
from jaxsaddle._constraints._pivot_chart import PivotChart
from jaxsaddle._constraints._problem import Problem
from jaxsaddle._constraints._projection_chart import ProjectionChart
from jaxsaddle._constraints._units import Units, units_at
from jaxsaddle._engine import Array, xp
from jaxsaddle._model._constants import NUDGE_ROUNDINGS
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Scalar


def _negligible_move(problem: Problem, units: Units, x: Array) -> Array:
    """A few roundings of the whole point, in balanced units."""
    return NUDGE_ROUNDINGS * problem.epsilon * vectors.max_abs(x / units.weights)


def chart_near(problem: Problem, units: Units, x: Array, estimate: Array, gap: Scalar = 0) -> Chart:
    """A row is active if the ``estimate`` gives it a multiplier, or it is on or beyond a limit."""
    (rows, allowed), (lower, upper) = problem.rows_and_roundings(x), problem.limits
    near = xp.maximum(allowed + _negligible_move(problem, units, x) * units.lengths, gap)
    is_lower = rows - lower <= upper - rows
    is_near = xp.where(is_lower, rows - lower, upper - rows) <= near
    sides = xp.where(estimate != 0, -xp.sign(estimate), xp.where(is_lower, -1, 1) * is_near)
    sides = xp.where(lower == upper, -1, sides).astype(x.dtype)
    return (PivotChart if problem.is_dense else ProjectionChart)(problem, units, x, sides)


def chart_at(problem: Problem, x: Array, gap: Scalar = 0) -> tuple[Chart, Array]:
    """From the point alone, and whether the point is feasible to rounding or to this ``gap``."""

    def chart_for(multipliers: Array) -> Chart:
        units = units_at(problem, x, multipliers, xp.abs(x))
        return chart_near(problem, units, x, xp.zeros_like(multipliers), gap)

    # The units depend on the multipliers, and those on a first chart.
    chart = chart_for(xp.nan_to_num(chart_for(xp.zeros_like(problem.limits.lower)).multipliers))
    rows, allowed = problem.rows_and_roundings(x)
    is_within = xp.all(xp.abs(problem.excess(rows)) <= xp.maximum(allowed, gap))
    move = vectors.max_abs((chart.centre.x - x) / chart.units.weights)
    is_centre = chart.is_valid & (move <= _negligible_move(problem, chart.units, x))
    return chart, is_within | is_centre

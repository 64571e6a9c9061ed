"""Figures of solves: their values, their paths, and where they end."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxsaddle._api._bounds import box_of, from_pairs
from jaxsaddle._function._tracing._inputs import as_arguments
from jaxsaddle._results._solution import History, Solution, Status
from jaxsaddle.plot._axes import axes_or_new, with_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MAX_MINIMA = 9


def convergence(
    solutions: Solution | Mapping[str, Solution],
    *,
    quantity: Literal["value", "grad_norm"] = "value",
    minimum: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot solves step by step, with a star on each point that an escape left.

    Args:
        solutions: A solution with a history, or several by label.
        quantity: What to plot.
        minimum: If given, plot the value's excess over it, on a logarithmic scale.

    Example:
        >>> solution = js.minimize(lambda x: (x**2 - 4) ** 2, 0.0, history=True)
        >>> ax = js.plot.convergence({"NCN": solution}, minimum=0)
    """
    if quantity not in ("value", "grad_norm"):
        raise ValueError(f'`quantity` must be "value" or "grad_norm", got {quantity!r}.')
    histories = _histories(solutions)
    ax = axes_or_new(ax)
    is_excess = quantity == "value" and minimum is not None
    for label, history in histories.items():
        heights = getattr(history, quantity) - (minimum if is_excess else 0)
        _trace(ax, np.arange(len(heights)), heights, history, label)
    if is_excess or quantity == "grad_norm":
        ax.set_yscale("log")
    names = {"value": "value − minimum" if is_excess else "value", "grad_norm": "gradient norm"}
    ax.set(xlabel="step", ylabel=names[quantity])
    return with_legend(ax)


def paths(
    fun: Callable[..., Any],
    solutions: Solution | Mapping[str, Solution],
    *,
    args: Any = (),
    bounds: tuple[tuple[float, float], tuple[float, float]] | None = None,
    box: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw solves over the contours of a function of two variables. A dot marks each end.

    Args:
        fun: The function, of an array of shape ``(2,)``.
        solutions: A solution with ``history="iterates"``, or several by label.
        args: Further arguments of ``fun``.
        bounds: ``((left, right), (bottom, top))``. By default, a margin round the paths.
        box: The ``bounds`` of the solves. What lies outside is shaded, and not evaluated.
    """
    histories = _histories(solutions)
    if any(getattr(history.x, "shape", ())[1:] != (2,) for history in histories.values()):
        raise ValueError('`paths` needs solves with `history="iterates"` and `x0` of shape (2,).')
    points = np.concatenate([history.x for history in histories.values()])
    margin = 0.25 * (np.ptp(points, axis=0).max() or 1)
    limits = bounds or zip(points.min(axis=0) - margin, points.max(axis=0) + margin, strict=True)
    grid = np.stack(np.meshgrid(*(np.linspace(low, high, 150) for low, high in limits)), axis=-1)
    arguments = as_arguments(args, fun)
    start = jnp.asarray(points[0])
    limit = box_of(from_pairs(box, start), start)
    inside = grid if limit is None else np.clip(grid, *limit)
    heights = np.asarray(jax.vmap(jax.vmap(lambda x: fun(x, *arguments).reshape(())))(inside))
    levels = np.unique(np.quantile(heights[np.isfinite(heights)], np.linspace(0.01, 0.97, 16)))

    ax = axes_or_new(ax)
    ax.contour(inside[..., 0], inside[..., 1], heights, levels, colors="0.7", linewidths=0.6)
    if limit is not None:
        (left, bottom), (right, top) = inside[0, 0], inside[-1, -1]
        corners = [left, right, right, left], [bottom, bottom, top, top]
        ax.fill(*corners, facecolor="white", edgecolor="0.3", zorder=0)
        ax.set_facecolor("0.92")
    for label, history in histories.items():
        colour = _trace(ax, history.x[:, 0], history.x[:, 1], history, label)
        ax.plot(*history.x[-1], "o", color=colour)
    ax.set(xlim=grid[0, [0, -1], 0], ylim=grid[[0, -1], 0, 1], xlabel="$x_1$", ylabel="$x_2$")
    return with_legend(ax)


def basins(starts: ArrayLike, solutions: Solution, *, ax: "Axes | None" = None) -> "Axes":
    """Colour each start by the minimum that it reaches, or by the status of its failure.

    Args:
        starts: Points of shape ``(count, 2)``.
        solutions: The result of ``minimize`` under ``vmap`` over those starts.
    """
    points, ends, statuses = map(np.asarray, (starts, solutions.x, solutions.status))
    if points.shape[1:] != (2,) or ends.shape != points.shape:
        raise ValueError("`starts` and `solutions.x` must both have shape (count, 2).")
    ax = axes_or_new(ax)

    area = min(6e4 / len(points), 30)

    def scatter(chosen: np.ndarray, label: str, colour: str | None) -> None:
        if chosen.any():
            x, y = points[chosen].T
            ax.scatter(x, y, area, colour, marker="s", linewidths=0, label=label)

    remaining = statuses == Status.CONVERGED
    same_place = 1e-2 * (np.ptp(points, axis=0).max() or 1)
    for _ in range(_MAX_MINIMA):
        end = ends[remaining.argmax()]
        basin = remaining & (np.linalg.norm(ends - end, axis=1) <= same_place)
        scatter(basin, "({:g}, {:g})".format(*end.astype(float).round(2) + 0), None)
        remaining &= ~basin
    scatter(remaining, "other minima", "tan")
    for shade, status in enumerate(list(Status)[1:]):
        scatter(statuses == status, status.name, str(shade / 5))
    ax.set(xlabel="$x_1$", ylabel="$x_2$")
    ax.legend(title="ends at", loc=(1.02, 0), markerscale=(60 / area) ** 0.5, frameon=False)
    return ax


def _histories(solutions: Solution | Mapping[str, Solution]) -> dict[str, History]:
    """Each history without its padding."""

    def trimmed(solution: Solution) -> History:
        if solution.history is None or solution.steps.ndim:
            raise ValueError("Each solution must be a single solve with `history=True`.")
        rows = int(solution.steps) + 1
        return jax.tree.map(lambda column: np.asarray(column)[:rows], solution.history)

    labelled = {"": solutions} if isinstance(solutions, Solution) else solutions
    return {label: trimmed(solution) for label, solution in labelled.items()}


def _trace(ax: "Axes", x: Any, y: Any, history: History, label: str) -> Any:
    (line,) = ax.plot(x, y, label=label, marker="." if len(x) <= 50 else "")
    saddles = np.flatnonzero(np.diff(history.escapes))
    if saddles.size:
        ax.plot(x[saddles], y[saddles], "*", color=line.get_color(), markersize=14)
    return line.get_color()

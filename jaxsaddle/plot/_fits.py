"""Figures of a fit: its curve among the data, and the profile of one parameter."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxsaddle._api._fitted import fitted
from jaxsaddle._api._intervals import profile_curve, run_profiles
from jaxsaddle._function._misfit import LossName
from jaxsaddle._function._tracing._inputs import PyTree, variables_of
from jaxsaddle._results._solution import Solution
from jaxsaddle._results._table import names_of
from jaxsaddle._results._uncertainty import Uncertainty
from jaxsaddle.linalg._vectors import Scalar
from jaxsaddle.plot._axes import axes_or_new, with_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def fit(
    model: Callable[[PyTree, Any], Any],
    errors: Uncertainty,
    inputs: ArrayLike,
    data: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the data, the fitted curve and its band of one standard error, over the residuals.

    Args:
        model: ``model(x, inputs)`` gives the curve at any one-dimensional ``inputs``.
        errors: The result of :func:`jaxsaddle.uncertainty`.
        inputs: The abscissas of the data.
        data: The values that were fitted.
        sigma: Their standard deviations, for error bars. The residuals are then divided by them.

    Returns:
        The upper axes. Those of the residuals are the last of its figure's ``axes``.

    Example:
        >>> times, heights = jnp.arange(4.0), jnp.array([0.0, 1.1, 1.9, 3.0])
        >>> errors = js.uncertainty(lambda x: x[0] + x[1] * times - heights, [0.03, 0.98])
        >>> ax = js.plot.fit(lambda x, t: x[0] + x[1] * t, errors, times, heights)
    """
    places, heights = np.asarray(inputs, float), np.asarray(data, float)
    if places.ndim != 1 or places.shape != heights.shape:
        raise ValueError("`inputs` and `data` must be one-dimensional, and of one length.")
    # The data's own places keep the curve smooth where they crowd, as on a logarithmic axis.
    grid = np.unique(np.append(places, np.linspace(places.min(), places.max(), 300)))
    curve, band = map(np.asarray, errors.propagate(lambda x: model(x, grid)))
    residuals = heights - curve[np.searchsorted(grid, places)]
    deviations = None if sigma is None else np.broadcast_to(np.asarray(sigma, float), places.shape)

    ax = axes_or_new(ax)
    cell = ax.get_subplotspec()
    if cell is None:
        raise ValueError(
            "`ax` must be a subplot, so that it can share its place with the residuals."
        )
    rows = cell.subgridspec(2, 1, height_ratios=[3, 1], hspace=0.05)
    ax.set_subplotspec(rows[0])
    below = ax.figure.add_subplot(rows[1], sharex=ax)
    ax.errorbar(places, heights, deviations, fmt="k.", label="data")
    (line,) = ax.plot(grid, curve, label="fit")
    ax.fill_between(grid, curve - band, curve + band, color=line.get_color(), alpha=0.3, lw=0)
    ax.tick_params(labelbottom=False)
    below.axhline(0, color=line.get_color())
    below.plot(places, residuals if deviations is None else residuals / deviations, "k.")
    below.set_ylabel("residual" if deviations is None else "residual / σ")
    return with_legend(ax)


def profile(
    fun: Callable[..., Any],
    x: PyTree | Solution,
    parameter: str | int,
    *,
    level: float = 0.6827,
    args: Any = (),
    bounds: Any = None,
    constraints: Any = (),
    absolute_sigma: bool = False,
    loss: LossName = "linear",
    f_scale: Scalar = 1.0,
    has_aux: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot one parameter's profile as Δχ², with its interval and its standard error's parabola.

    The other arguments are those of :func:`jaxsaddle.intervals`.

    Args:
        parameter: One of :attr:`Uncertainty.names <jaxsaddle.Uncertainty.names>`, its position
            among them, or a key of a dict ``x``.

    Example:
        >>> ax = js.plot.profile(lambda rate: rate - 3 * jnp.log(rate), 3.0, 0)
    """
    given = fitted(fun, x, args, bounds, constraints, absolute_sigma, loss, f_scale, has_aux)
    names = names_of(variables_of(given.call.x))
    spellings = parameter, f"x[{parameter!r}]"
    if isinstance(parameter, int | np.integer) and 0 <= parameter < len(names):
        name = names[parameter]
    elif not (name := next((each for each in names if each in spellings), "")):
        raise ValueError(f"`parameter` must be one of {', '.join(names[:20])}, got {parameter!r}.")
    found = run_profiles(profile_curve, given, level, np.int32(names.index(name)))
    centre, error, quantile, ends, *sides = jax.device_get(found)
    places, rises = (np.append(side[0, ::-1], side[1, 1:]) for side in sides)

    ax = axes_or_new(ax)
    (line,) = ax.plot(places, rises, label="profile")
    if 0 < error < np.inf:
        ax.plot(places, ((places - centre) / error) ** 2, "--", color="0.5", label="standard error")
    ax.axhline(quantile**2, color="0.7", linewidth=0.8)
    span = np.clip(ends, places[0], places[-1])
    ax.axvspan(*span, color=line.get_color(), alpha=0.15, lw=0, label=f"{100 * level:.4g}%")
    ax.set(xlabel=name, ylabel="Δχ²", ylim=(min(np.nanmin(rises), 0), 3 * quantile**2))
    return with_legend(ax)

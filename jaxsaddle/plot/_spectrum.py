"""The density of a Hessian's eigenvalues."""

from typing import TYPE_CHECKING

import numpy as np

from jaxsaddle._checks import require_positive
from jaxsaddle._results._curvature import Curvature
from jaxsaddle.plot._axes import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def spectrum(curvature: Curvature, *, width: float = 0.01, ax: "Axes | None" = None) -> "Axes":
    """Plot the density of the Hessian's eigenvalues, with a tick at each of the extreme ones.

    It is Lanczos's quadrature from one random start, unless the whole spectrum was found. So the
    height of a lone peak is only a rough guide.

    Args:
        curvature: The result of :func:`jaxsaddle.curvature`.
        width: The standard deviation of the blur, as a share of the spectrum's range.

    Example:
        >>> ax = js.plot.spectrum(js.curvature(lambda x: jnp.cos(x).sum(), jnp.arange(9.0)))
    """
    require_positive(width=width)
    nodes, weights = np.asarray(curvature.nodes, float), np.asarray(curvature.weights, float)
    if not np.isfinite(nodes).all():
        raise ValueError("The Hessian is not finite here, so it has no spectrum to plot.")
    blur = width * (np.ptp(nodes) or np.abs(nodes).max() or 1)
    grid = np.linspace(nodes.min() - 5 * blur, nodes.max() + 5 * blur, 1000)
    peaks = weights / (blur * np.sqrt(2 * np.pi))
    density = np.exp(-(((grid[:, None] - nodes) / blur) ** 2) / 2) @ peaks
    floor = max(peaks[[0, -1]].min() / 10, 1e-10 * density.max())

    ax = axes_or_new(ax)
    (line,) = ax.plot(grid, density)
    ax.fill_between(grid, floor, np.maximum(density, floor), color=line.get_color(), alpha=0.2)
    ends = np.concatenate([curvature.smallest, curvature.largest])
    ax.plot(ends, np.full(len(ends), floor), "|", color="k", markersize=14, clip_on=False)
    ax.set(xlabel="eigenvalue", ylabel="density", yscale="log", ylim=(floor, 3 * density.max()))
    return ax

"""The axes to draw on. matplotlib is imported only when there are none."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes_or_new(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("`jaxsaddle.plot` needs matplotlib: install the `plot` extra.") from error
    return pyplot.subplots(layout="constrained")[1]


def with_legend(ax: "Axes") -> "Axes":
    if ax.get_legend_handles_labels()[1]:
        ax.legend()
    return ax

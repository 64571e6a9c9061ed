import jax
import numpy as np
import pytest
from matplotlib import pyplot
from support import well

import jaxsaddle as js


@pytest.fixture
def ax():
    yield pyplot.subplots()[1]
    pyplot.close("all")


@pytest.fixture
def solution():
    return js.minimize(well, [0, 1], history="iterates")


def test_convergence_marks_the_escape(ax, solution):
    assert js.plot.convergence({"NCN": solution}, ax=ax) is ax
    line, stars = ax.lines
    assert len(line.get_xdata()) == solution.steps + 1
    np.testing.assert_allclose(stars.get_ydata(), [1])
    assert ax.get_legend().texts[0].get_text() == "NCN"


def test_paths_follow_the_iterates(ax, solution):
    assert js.plot.paths(well, solution, ax=ax) is ax
    np.testing.assert_allclose(
        np.abs(ax.lines[0].get_xydata()[[0, -1]]), [[0, 1], [1, 0]], atol=1e-6
    )


def test_paths_draw_the_box_and_stay_inside(ax):
    box = [(None, 0.5), (0.25, 1)]
    solution = js.minimize(well, [0.25, 1], bounds=box, history="iterates")
    js.plot.paths(well, solution, bounds=((-2, 2), (-2, 2)), box=box, ax=ax)
    corners = ax.patches[0].get_xy()
    np.testing.assert_allclose([corners.min(axis=0), corners.max(axis=0)], [[-2, 0.25], [0.5, 1]])
    contours = np.concatenate([path.vertices for path in ax.collections[0].get_paths()])
    assert contours[:, 0].max() == pytest.approx(0.5)


def test_basins_group_starts_by_their_end(ax):
    starts = np.array([[-2.0, 1], [-1, 1], [2, 1], [0, 1]])
    solutions = jax.vmap(lambda x: js.minimize(well, x, solver=js.lsgd(0.02, 0.0), escape=False))(
        starts
    )
    assert js.plot.basins(starts, solutions, ax=ax) is ax
    groups = {group.get_label(): len(group.get_offsets()) for group in ax.collections}
    assert groups == {"(-1, 0)": 2, "(1, 0)": 1, "SADDLE": 1}


def test_a_missing_history_is_named():
    with pytest.raises(ValueError, match="history=True"):
        js.plot.convergence(js.minimize(well, [0, 1]))


def test_the_spectrum_is_a_density_with_the_right_mean():
    diagonal = np.r_[-2, np.linspace(0, 1, 3000), 9]
    found = js.curvature(lambda x: (diagonal * x**2).sum() / 2, np.zeros(3002))
    grid, density = js.plot.spectrum(found).lines[0].get_data()
    moments = [np.trapezoid(density * grid**power, grid) for power in (0, 1)]
    np.testing.assert_allclose(moments, [1, diagonal.mean()], rtol=0.05)

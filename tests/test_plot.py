import jax
import jax.numpy as jnp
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


def test_a_fit_shows_its_band_and_its_residuals():
    times, heights = np.arange(5.0), np.array([0.1, 0.9, 2.2, 2.8, 4.1])
    slope = times @ heights / (times @ times)
    errors = js.uncertainty(lambda x: (x * times - heights) / 0.2, slope, absolute_sigma=True)
    ax = js.plot.fit(lambda x, t: x * t, errors, times, heights, sigma=0.2)
    highest = max(path.vertices[:, 1].max() for path in ax.collections[-1].get_paths())
    assert highest == pytest.approx(4 * (slope + 0.2 / np.linalg.norm(times)))
    residuals = ax.figure.axes[-1].lines[-1].get_ydata()
    np.testing.assert_allclose(residuals, (heights - slope * times) / 0.2)


def test_a_profile_is_the_least_over_the_other_parameters():
    def fun(x):
        return x["rate"] - 3 * jnp.log(x["rate"]) + (x["other"] - x["rate"] ** 2) ** 2

    rates, rises = js.plot.profile(fun, {"rate": 3.0, "other": 9.0}, "rate").lines[0].get_data()
    np.testing.assert_allclose(rises, 2 * (rates - 3 - 3 * np.log(rates / 3)), atol=1e-9)
    assert rises[0] > 1 and rises[-1] > 1
    with pytest.raises(ValueError, match=r"x\['other'\], x\['rate'\]"):
        js.plot.profile(fun, {"rate": 3.0, "other": 9.0}, "mean")

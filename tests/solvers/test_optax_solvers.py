"""Unusual optax optimisers as the ``solver`` of ``minimize``."""

import optax
import pytest
from support import assert_converged_to, well

import jaxsaddle as js

SGD = optax.sgd(0.05)
SLOW_STARTERS = {
    "MultiSteps": optax.MultiSteps(SGD, 100),
    "warm-up": optax.sgd(lambda count: 0.05 * (count >= 100)),
    "Sophia": optax.contrib.sophia(0.01, weight_decay=0),
}


@pytest.mark.parametrize("solver", SLOW_STARTERS.values(), ids=SLOW_STARTERS)
def test_it_is_solved(solver):
    assert_converged_to(js.minimize(well, [2, 1], solver=solver), [1, 0])


@pytest.mark.parametrize("name", ["MultiSteps", "warm-up"])
def test_standing_still_on_a_slope_is_no_stall(name):
    solution = js.minimize(well, [2, 1], solver=SLOW_STARTERS[name], escape=False, gtol=1e-4)
    assert_converged_to(solution, [1, 0], atol=1e-3)


def test_a_second_set_of_parameters_is_refused_by_name():
    solvers = {"lookahead": optax.lookahead(SGD, 5, 0.5), "sam": optax.contrib.sam(SGD, SGD)}
    for name, solver in solvers.items():
        with pytest.raises(TypeError, match=name):
            js.minimize(well, [2, 1], solver=solver)

"""The truth table of ``decide``."""

import numpy as np
import pytest
from support import cases_of

from jaxsaddle._engine import on_jax, on_numpy
from jaxsaddle._solve._decide import Action, Situation, decide

# Unbounded, Newton's step, escape, steps, retry, above the start. A dot is either value.
TABLE = {
    "1.....": Action.STOP_UNBOUNDED,
    "010...": Action.NEWTON_STEP,
    "011...": Action.ESCAPE,
    "0011..": Action.ESCAPE,
    "00101.": Action.ESCAPE,
    "001000": Action.ESCAPE,
    "00.001": Action.RETURN_TO_START,
    "0001..": Action.CONTINUE,
    "00001.": Action.CONTINUE,
    "000000": Action.STOP,
}


@pytest.mark.parametrize("engine", [on_numpy, on_jax])
@pytest.mark.parametrize("row", TABLE)
def test_each_row(row, engine):
    for case in cases_of(row):
        with engine():
            assert decide(Situation(*(np.bool_(sign == "1") for sign in case))) == TABLE[row], case


def test_the_rows_hold_each_case_once():
    cases = sorted(case for row in TABLE for case in cases_of(row))
    assert cases == list(cases_of("." * len(Situation._fields)))

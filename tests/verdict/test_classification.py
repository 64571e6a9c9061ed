"""The truth table of a point's kind."""

import numpy as np
import pytest
from support import cases_of

from jaxsaddle import Kind
from jaxsaddle._engine import on_jax, on_numpy
from jaxsaddle._verdict._classification import Signs, kind_of

# Stationary, curves down, definite, survives a kick, one-sided. A dot is either value.
TABLE = {
    "0....": Kind.NOT_STATIONARY,
    "11...": Kind.SADDLE,
    "101..": Kind.STRICT_MINIMUM,
    "1000.": Kind.UNPROVED,
    "10011": Kind.PLATEAU,
    "10010": Kind.FLAT_MINIMUM,
}


@pytest.mark.parametrize("engine", [on_numpy, on_jax])
@pytest.mark.parametrize("row", TABLE)
def test_each_row(row, engine):
    for case in cases_of(row):
        with engine():
            assert kind_of(Signs(*(np.bool_(sign == "1") for sign in case))) == TABLE[row], case


def test_the_rows_hold_each_case_once():
    cases = sorted(case for row in TABLE for case in cases_of(row))
    assert cases == list(cases_of("." * len(Signs._fields)))

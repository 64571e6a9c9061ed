"""The lowest modes from products, and Bofill's update, against NumPy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxsaddle._engine import on_numpy
from jaxsaddle.linalg._lowest_modes import lowest_modes
from jaxsaddle.linalg._secant import bofill_update


@given(st.integers(0, 2**31))
def test_lowest_modes_of_a_chosen_spectrum(seed):
    random = np.random.default_rng(seed)
    basis = np.linalg.qr(random.normal(size=(60, 60)))[0]
    spectrum = np.concatenate([[-2, -2, 0.01], np.geomspace(0.1, 10, 57)])
    matrix, guesses = basis * spectrum @ basis.T, random.normal(size=(3, 60))
    with on_numpy():
        values, rows, _ = lowest_modes(lambda v: matrix @ v, lambda v: v, guesses, 1e-9)
    np.testing.assert_allclose(rows @ rows.T, np.eye(3), atol=1e-10)
    np.testing.assert_allclose(values, spectrum[:3], atol=0.02)
    assert np.all(values >= spectrum[:3] - 1e-10)


@given(st.integers(0, 2**31))
def test_bofills_update_is_a_symmetric_secant(seed):
    step, change, *rows = np.random.default_rng(seed).normal(size=(7, 5))
    with on_numpy():
        updated = bofill_update(np.add(rows, np.transpose(rows)), step, change)
    np.testing.assert_allclose(updated @ step, change, atol=1e-10)
    np.testing.assert_allclose(updated, updated.T, atol=1e-12)

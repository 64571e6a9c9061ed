"""The counts and the bounds of a sparse certificate."""

import hypothesis
import hypothesis.strategies as st
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsaddle as js


def shifted_laplacian(u, shift):
    padded = jnp.pad(u, 1)
    stretching = sum(jnp.sum(jnp.diff(padded, axis=axis) ** 2) for axis in range(u.ndim))
    return (stretching - shift * jnp.sum(u**2)) / 2


@pytest.mark.parametrize(("shape", "shift"), [((100_000,), 1.2345), ((316, 317), 0.0321)])
def test_the_index_of_a_shifted_laplacian(shape, shift):
    by_axis = [2 - 2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1)) for n in shape]
    values = sum(np.ix_(*by_axis)) - shift
    certificate = js.certify(shifted_laplacian, np.zeros(shape), args=(shift,))
    assert certificate.is_saddle and certificate.index == np.sum(values < 0) > 200
    assert certificate.nullity == 0 and certificate.lower_bound <= values.min()
    assert certificate.min_eigenvalue == pytest.approx(values.min(), rel=1e-6)


def quadratic(x, rows, columns, entries):
    return jnp.sum(entries * x[rows] * x[columns]) / 2


@hypothesis.settings(max_examples=20)
@hypothesis.given(st.integers(0, 2**32 - 1), st.sampled_from([0, 2, 8]), st.sampled_from([0, 4]))
def test_random_matrices_have_numpys_counts_in_any_units(seed, diagonal, decades):
    random, size = np.random.default_rng(seed), 250
    rows, columns = np.c_[random.integers(size, size=(2, 400)), np.tile(np.arange(size), (2, 1))]
    entries = np.r_[random.normal(size=400), np.full(size, diagonal)]
    matrix = np.zeros((size, size))
    np.add.at(matrix, (rows, columns), entries / 2)
    values, units = np.linalg.eigvalsh(matrix + matrix.T), 10 ** random.uniform(0, decades, size)
    hypothesis.assume(not np.any((np.abs(values) > 1e-14) & (np.abs(values) < 1e-9)))

    data = rows, columns, entries * units[rows] * units[columns]
    certificate = js.certify(quadratic, np.zeros(size), args=data)
    assert certificate.index == np.sum(values < -1e-12)
    assert certificate.nullity == np.sum(np.abs(values) <= 1e-12)
    assert (certificate.is_saddle, certificate.is_strict) == (values[0] < 0, values[0] > 0)
    lowest = np.linalg.eigvalsh(units[:, None] * (matrix + matrix.T) * units)[0]
    assert certificate.lower_bound <= lowest + 1e-7 * abs(lowest)
    assert certificate.min_eigenvalue == pytest.approx(lowest, rel=1e-5 if lowest < 0 else 0.1)


def test_a_margin_keeps_rounding_from_deciding_a_sign(dtype):
    """A free chain has one eigenvalue of exactly zero, whatever its springs."""
    springs = np.random.default_rng(0).uniform(0.5, 2, 299).astype(dtype)
    certificate = js.certify(lambda x: jnp.sum(springs * jnp.diff(x) ** 2), np.ones(300))
    assert certificate.kind == js.Kind.FLAT_MINIMUM
    assert (certificate.index, certificate.nullity) == (0, 1) and certificate.lower_bound < 0

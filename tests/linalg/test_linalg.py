import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from support import dense_smooth, flat, with_spectrum

import jaxsaddle as js

smooth = js.linalg.laplacian_smooth


def fourier_smooth(vector, sigma):
    eigenvalues = 1 + sigma * (4 * np.sin(np.pi * np.fft.fftfreq(len(vector))) ** 2)
    return np.fft.ifft(np.fft.fft(vector) / eigenvalues)


@given(st.lists(st.floats(-5, 5), min_size=4, max_size=4), st.floats(0.05, 2), st.integers(0, 99))
def test_pt_inverse_flips_and_truncates(dtype, spectrum, m, seed):
    expected = with_spectrum(1 / np.maximum(np.abs(spectrum), m), seed)
    actual = js.linalg.pt_inverse(with_spectrum(spectrum, seed), m)
    np.testing.assert_allclose(actual, expected, atol=2e4 * np.finfo(dtype).eps)


def test_pt_inverse_is_the_inverse_root_of_the_square():
    matrix = with_spectrum([-3, -1, 2, 5])
    expected = np.linalg.inv(scipy.linalg.sqrtm(matrix @ matrix))
    np.testing.assert_allclose(js.linalg.pt_inverse(matrix, 1e-9), expected, atol=1e-12)


@pytest.mark.parametrize("size", [1, 2, 3, 17, 131])
def test_smoothing_equals_a_dense_solve(size, dtype):
    vector = np.random.default_rng(size).normal(size=size).astype(dtype)
    traced = jax.jit(smooth)
    for sigma in (0.0, 1e-12, 0.3, 1.0, 30.0, 1e3):
        expected = dense_smooth(vector.astype(float), sigma)
        atol = 10 * np.finfo(dtype).eps + 1e-15 * sigma
        np.testing.assert_allclose(smooth(vector, sigma), expected, atol=atol)
        np.testing.assert_allclose(traced(vector, sigma), expected, atol=atol)
    np.testing.assert_array_equal(smooth(vector, 0.0), vector)
    np.testing.assert_allclose(traced(vector, np.inf), vector.mean(), atol=10 * np.finfo(dtype).eps)


@pytest.mark.parametrize("shapes", [[(10_007,)], [(3,), (61, 53), (), (0, 2), (2, 40, 41), (5, 1)]])
def test_a_long_ring_of_leaves_equals_the_fourier_solve(shapes, dtype):
    random = np.random.default_rng(0)
    tree = [np.asarray(random.normal(size=shape), dtype) for shape in shapes]
    for sigma in (0.5, 1.0, 3.0, 1e4, 1e9, 1e30):
        result = smooth(tree, sigma)
        assert [leaf.shape for leaf in result] == shapes
        expected = fourier_smooth(flat(tree).astype(float), sigma).real
        np.testing.assert_allclose(flat(result), expected, atol=10 * np.finfo(dtype).eps)


@pytest.mark.parametrize("sigma", [1.0, 50.0])
def test_smoothing_of_other_dtypes(sigma):
    vector = np.arange(7) + 1j * np.arange(7) ** 2
    np.testing.assert_allclose(smooth(vector, sigma), fourier_smooth(vector, sigma))
    np.testing.assert_allclose(smooth(np.arange(7), sigma), dense_smooth(np.arange(7), sigma))
    assert smooth(jnp.ones(7, jnp.bfloat16), sigma).dtype == jnp.bfloat16


def test_smoothing_under_vmap_and_grad():
    vector = np.arange(5.0) ** 2
    sigmas = np.array([0.0, 2.0, -1.0])
    batch = jax.vmap(lambda sigma: smooth(vector, sigma))(sigmas)
    np.testing.assert_allclose(batch[:2], [vector, dense_smooth(vector, 2)])
    assert np.isnan(batch[2]).all()
    slope = (dense_smooth(vector, 2 + 1e-6) - dense_smooth(vector, 2 - 1e-6))[0] / 2e-6
    assert jax.grad(lambda sigma: smooth(vector, sigma)[0])(2.0) == pytest.approx(slope)

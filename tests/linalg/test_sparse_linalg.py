"""Patterns, colourings and signs, against NumPy's dense matrices."""

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
import scipy.sparse

from jaxsaddle.linalg._colouring import Colouring
from jaxsaddle.linalg._pattern import Pattern
from jaxsaddle.linalg._shift_invert import converged_mode
from jaxsaddle.linalg._sparse_factor import Factorizer, Triangle
from jaxsaddle.linalg._sparse_matrix import SparseSymmetric
from jaxsaddle.linalg._sparsity_pattern import find_pattern

SEEDS = st.integers(0, 2**32 - 1)


def random_matrix(random, rows, columns):
    return random.normal(size=(rows, columns)) * (random.random((rows, columns)) < 3 / columns)


def random_symmetric(random, size, dense_rows=0):
    half = random_matrix(random, size, size) + np.diag(random.normal(size=size))
    half[random.integers(size, size=dense_rows)] = random.normal(size=size)
    return half + half.T


def factorable(matrix):
    entries = scipy.sparse.csr_array(matrix)
    pattern = Pattern(entries.indptr, entries.indices, entries.shape)
    return SparseSymmetric(entries, Factorizer(Triangle(pattern)))


@hypothesis.given(SEEDS, st.integers(1, 400), st.sampled_from([None, 0, 3]))
def test_products_give_the_pattern_and_then_the_matrix(seed, size, dense_rows):
    random, is_symmetric = np.random.default_rng(seed), dense_rows is not None
    if is_symmetric:
        matrix = random_symmetric(random, size, dense_rows)
    else:
        matrix = random_matrix(random, random.integers(1, 600), size)
        matrix[:, random.integers(size)] = 1
    pattern = find_pattern(lambda masks: masks @ (matrix.T != 0), matrix.shape, is_symmetric, 500)
    assert pattern.nnz <= 1.01 * np.count_nonzero(matrix) + 2
    assembled = Colouring(pattern, is_symmetric).assemble(lambda mask: matrix @ mask)
    np.testing.assert_array_equal(assembled.toarray(), matrix)


def test_the_search_is_logarithmic_in_any_order_and_gives_up_on_a_dense_matrix():
    def search(matrix):
        masks = []

        def reach(stack):
            masks.extend([None] * len(stack))
            return (matrix @ stack.T > 0).T

        return find_pattern(reach, matrix.shape, True, 100), len(masks)

    size = 40_000
    chain = scipy.sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(size, size)).tocsr()
    order = np.random.default_rng(0).permutation(size)
    pattern, products = search(chain[order][:, order])
    assert pattern.nnz == chain.nnz and products < 400
    assert Colouring(pattern, True).products <= 5
    assert search(np.ones((2000, 2000)))[0] is None


@hypothesis.given(SEEDS, st.integers(2, 150))
def test_signs_solves_and_the_lowest_mode(seed, size):
    random = np.random.default_rng(seed)
    dense = random_symmetric(random, size)
    dense[0, 0] = -1
    matrix, values, right = factorable(dense), np.linalg.eigvalsh(dense), random.normal(size=size)
    level = random.normal()
    assert matrix.count_below(level) == np.sum(values <= level)
    np.testing.assert_allclose(dense @ matrix.solve(right, 0.0), right, atol=1e-7)

    shift = matrix.least_definite_shift(1e-14)
    assert -values[0] < shift <= -4.01 * values[0]
    mode, shift = converged_mode(matrix, shift, np.ones(size), right, 1e-14)
    assert mode.eigenvalue == pytest.approx(values[0], rel=1e-9) and -shift <= values[0]


def test_what_is_not_finite_is_not_definite_and_has_no_solution():
    matrix = factorable(np.array([[1, np.nan], [np.nan, 1]]))
    assert not matrix.is_definite(1.0) and np.isnan(matrix.solve(np.ones(2), 1.0)).all()
    assert np.isnan(factorable(np.ones((2, 2))).solve(np.array([1.0, -1]), 0.0)).all()


@hypothesis.given(seed=SEEDS, count=st.integers(0, 40))
def test_patterns_agree_with_dense_masks(seed, count):
    places = np.random.default_rng(seed).integers([[7], [5]], size=(2, 2, count), dtype=np.int32)
    first, second = (Pattern.of(*each, (7, 5)) for each in places)
    masks = np.zeros((2, 7, 5), bool)
    for mask, each in zip(masks, places, strict=True):
        mask[tuple(each)] = True
    for pattern, mask in [
        (first.union(second), masks.any(axis=0)),
        (first.transposed(), masks[0].T),
        (first.gram(), masks[0].T @ masks[0]),
    ]:
        np.testing.assert_array_equal(pattern.nonzero(), mask.nonzero())

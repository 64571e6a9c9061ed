"""The Lagrangian's Hessian and the rows' Jacobian as sparse matrices, from one program.

Both are blocks of the Lagrangian's Hessian in the variables and the multipliers. That matrix is
symmetric, so a few long rows, as that of a budget, cost only one product each. As without
constraints, a NaN tangent shows the pattern, and each matrix is checked against one more product.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array

from jaxsaddle._checks import MAX_FACTOR_BYTES
from jaxsaddle._constraints import _lagrangian
from jaxsaddle._constraints._problem import Model, Problem
from jaxsaddle._function._tracing._cache import Cache
from jaxsaddle._function._tracing._dispatch import on_device
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg._colouring import Colouring
from jaxsaddle.linalg._sparse_factor import Factorizer, Triangle
from jaxsaddle.linalg._sparsity_pattern import find_pattern
from jaxsaddle.linalg._vectors import Scalar

_LONGEST_ROW = 256
_OPERATIONS_PER_ENTRY = 30_000  # A factor may cost as much as a few thousand products.
_MOST_TANGENTS, _MOST_INTERMEDIATES = 16, 2**22  # In one call of the program.
_MISMATCH = 1e4  # Roundings of a row's terms.
_MOST_SEARCHES = 6


class SparseMatrix:
    """Rows, columns and entries, in the order of CSR. It has the methods of ``DenseMatrix``."""

    def __init__(self, block: "_Block", entries: np.ndarray) -> None:
        self.block, self.entries = block, entries

    def _sums(self, entries: np.ndarray, vector: np.ndarray, is_transposed: bool) -> np.ndarray:
        rows, columns, shape = self.block
        if is_transposed:
            rows, columns, shape = columns, rows, shape[::-1]
        return np.bincount(rows, entries * vector[columns], shape[0]).astype(
            vector.dtype, copy=False
        )

    def times(self, vector: np.ndarray) -> np.ndarray:
        return self._sums(self.entries, vector, False)

    def transposed_times(self, rows: np.ndarray) -> np.ndarray:
        return self._sums(self.entries, rows, True)

    def row_lengths(self, weights: np.ndarray) -> np.ndarray:
        return np.sqrt(self._sums(self.entries**2, weights.astype(float) ** 2, False)).astype(
            weights.dtype
        )

    def column_lengths(self, weights: np.ndarray) -> np.ndarray:
        return np.sqrt(self._sums(self.entries**2, weights.astype(float) ** 2, True)).astype(
            weights.dtype
        )

    def term_sizes(self, sizes: np.ndarray) -> np.ndarray:
        return self._sums(np.abs(self.entries), sizes, False)

    def transposed_term_sizes(self, rows: np.ndarray) -> np.ndarray:
        return self._sums(np.abs(self.entries), np.abs(rows), True)

    def scaled(self, left: np.ndarray, right: np.ndarray) -> "SparseMatrix":
        rows, columns, _ = self.block
        return SparseMatrix(self.block, left[rows] * self.entries * right[columns])

    def diagonal(self) -> np.ndarray:
        return self.entries[self.block.rows == self.block.columns]

    def is_finite(self) -> np.bool_:
        return np.isfinite(self.entries).all()


class _Block(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    shape: tuple[int, int]


class KKTStructure:
    """The ``pattern`` of the whole matrix, with its diagonal, and where each block lies in it."""

    def __init__(self, pattern: csr_array, size: int) -> None:
        self.pattern, count = pattern, pattern.shape[0] - size
        self.triangle = Triangle(pattern)
        self.colouring = Colouring(pattern, is_symmetric=True, probed=size)
        rows = np.repeat(np.arange(size + count), np.diff(pattern.indptr))
        columns = pattern.indices.astype(np.intp)
        self._in_hessian = np.flatnonzero((rows < size) & (columns < size))
        self._in_jacobian = np.flatnonzero((rows >= size) & (columns < size))
        self._in_diagonal = np.flatnonzero(rows == columns)
        self._hessian = _Block(rows[self._in_hessian], columns[self._in_hessian], (size, size))
        places = rows[self._in_jacobian] - size, columns[self._in_jacobian]
        self._jacobian = _Block(*places, (count, size))
        self._in_transpose = np.flatnonzero((rows < size) & (columns >= size))
        self._transposed = np.lexsort(places)

    def blocks(self, entries: np.ndarray) -> tuple[SparseMatrix, SparseMatrix]:
        """The Jacobian and the Hessian."""
        return (
            SparseMatrix(self._jacobian, -entries[self._in_jacobian]),
            SparseMatrix(self._hessian, entries[self._in_hessian]),
        )

    def triangle_entries(
        self, hessian: SparseMatrix, jacobian: SparseMatrix, diagonal: np.ndarray
    ) -> np.ndarray:
        """Those of ``[[W, Jᵀ], [J, 0]] + diag(diagonal)`` that a factorisation reads."""
        entries = np.zeros(self.pattern.nnz)
        entries[self._in_hessian] = hessian.entries
        entries[self._in_transpose] = jacobian.entries[self._transposed]
        entries[self._in_diagonal] += diagonal
        return entries

    def is_affordable(self) -> bool:
        memory, operations = self.triangle.cost()
        return operations <= _OPERATIONS_PER_ENTRY * self.pattern.nnz and memory <= MAX_FACTOR_BYTES


# For each pair of programs, a list that holds the last structure found.
KKT_STRUCTURES: Cache[list[KKTStructure]] = Cache(4)


class SparseDerivatives:
    structure: KKTStructure
    factorizer: Factorizer

    def __init__(self, problem: Problem) -> None:
        self._problem, self._searches = problem, 0
        self._functions = problem.objective.function, problem.constraints.function
        self._kept = KKT_STRUCTURES.get(tuple(each.identity for each in self._functions), list)
        work = sum(each.traits.intermediates for each in self._functions)
        self._width = int(np.clip(_MOST_INTERMEDIATES // (work + 1), 1, _MOST_TANGENTS))

    @property
    def products(self) -> int:
        return self.structure.colouring.products + 1

    def find_structure(self, x: np.ndarray) -> bool:
        """Whether there is one that repays its factorisation."""
        if self._kept:
            self._adopt(self._kept[0])
            return True
        none = np.zeros_like(self._problem.limits.lower)
        return self._search(self._product_at(x, none, 1.0), len(x), None)

    def model(self, x: np.ndarray, multipliers: np.ndarray, share: Scalar) -> Model:
        return self._problem.where_smooth(lambda x: self._checked(x, multipliers, share), x, None)

    def _checked(self, x: np.ndarray, multipliers: np.ndarray, share: Scalar) -> Model:
        product = self._product_at(x, multipliers, share)
        model, is_right = self._assembled(product, x)
        if not is_right and model.is_finite() and self._searches < _MOST_SEARCHES:
            self._search(product, len(x), self.structure.pattern)
            model, is_right = self._assembled(product, x)
        return model if is_right else model._replace(grad=model.grad * math.nan)

    def _assembled(self, product: Callable, x: np.ndarray) -> tuple[Model, bool]:
        colouring, size = self.structure.colouring, len(x)
        draw = draws.scattered_like(np.uint32(self._searches), x)
        probe = (draw + np.sign(draw)) * np.where(x == 0, 1, np.abs(x))
        tangents = np.zeros((colouring.products + 1, self.structure.pattern.shape[0]), x.dtype)
        tangents[:-1], tangents[-1, :size] = colouring.probes, probe
        grad, images = product(tangents)
        jacobian, hessian = self.structure.blocks(colouring.entries(images))
        expected = np.concatenate([hessian.times(probe), -jacobian.times(probe)])
        terms = np.concatenate([each.term_sizes(np.abs(probe)) for each in (hessian, jacobian)])
        # Terms that cancel leave more rounding than their sum shows, but not in an empty row.
        allowed = np.maximum(_MISMATCH * self._problem.epsilon, 1e-6) * terms
        is_right = np.mean(np.abs(images[-1] - expected) > allowed + 1e-12 * terms.max()) == 0
        return Model(grad, jacobian, hessian), is_right

    def _product_at(self, x: np.ndarray, multipliers: np.ndarray, share: Scalar) -> Callable:
        """From tangents in rows to the gradient of f, and their products in rows."""
        programs, width = tuple(each.evaluate for each in self._functions), self._width
        point = x, multipliers, np.asarray(share, x.dtype)

        def product(tangents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            images = np.empty(tangents.shape, x.dtype)
            for first in range(0, len(tangents), width):
                part, batch = (
                    tangents[first : first + width],
                    np.zeros((tangents.shape[1], width), x.dtype),
                )
                batch[:, : len(part)] = part.T
                grad, found = on_device(
                    programs, _lagrangian.products, *self._functions, *point, batch
                )
                images[first : first + width] = found.T[: len(part)]
            return grad, images

        return product

    def _search(self, product: Callable, size: int, known: csr_array | None) -> bool:
        total = size + len(self._problem.limits.lower)
        is_sound = ~np.isnan(product(np.zeros((1, total), np.float32))[1])

        def reach(masks: np.ndarray) -> np.ndarray:
            parts = np.split(masks, range(self._width, len(masks), self._width))
            tangents = (np.where(part, np.float32(math.nan), np.float32(0)) for part in parts)
            return np.concatenate([is_sound & np.isnan(product(part)[1]) for part in tangents])

        self._searches += 1
        columns = np.random.default_rng(0).integers(size, size=(3, 1))
        most = min(_LONGEST_ROW, total // 4)
        if np.median(reach(np.arange(total) == columns).sum(axis=1)) > most:
            return False
        if (found := find_pattern(reach, (total, total), True, most)) is None:
            return False
        pattern = (found + (eye_array(total, dtype=bool) if known is None else known)).tocsr()
        pattern.sort_indices()
        structure = KKTStructure(pattern, size)
        if is_affordable := structure.is_affordable():
            self._kept[:] = [structure]
            self._adopt(structure)
        return is_affordable

    def _adopt(self, structure: KKTStructure) -> None:
        self.structure, self.factorizer = structure, Factorizer(structure.triangle)

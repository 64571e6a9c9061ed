"""The Lagrangian's Hessian and the rows' Jacobian as sparse matrices, from one program.

Both are blocks of the Lagrangian's Hessian in the variables and the multipliers. That matrix is
symmetric, so a few long rows, as that of a budget, cost only one product each. As without
constraints, a NaN tangent shows the pattern, and each matrix is checked against one more product.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array

from jaxsaddle._constraints import _lagrangian
from jaxsaddle._constraints._problem import Model, Problem
from jaxsaddle._constraints._sparse_blocks import KKTStructure
from jaxsaddle._engine import xp
from jaxsaddle._function._tracing._cache import Cache
from jaxsaddle._function._tracing._dispatch import on_device
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg._sparse_factor import Factorizer
from jaxsaddle.linalg._sparsity_pattern import find_pattern
from jaxsaddle.linalg._vectors import Scalar

_LONGEST_ROW = 256
_MOST_TANGENTS, _MOST_INTERMEDIATES = 16, 2**22  # In one call of the program.
_MISMATCH = 1e4  # Roundings of a row's terms.
_MOST_SEARCHES = 6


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

    def find_structure(self, x: Any) -> bool:
        """Whether there is one that repays its factorisation."""
        if self._kept:
            self._adopt(self._kept[0])
            return True
        none = np.zeros_like(self._problem.limits.lower)
        return self._search(self._product_at(x, none, 1.0), len(x), None)

    def model(self, x: Any, multipliers: Any, share: Scalar) -> Model:
        return self._problem.where_smooth(lambda x: self._checked(x, multipliers, share), x, None)

    def _checked(self, x: Any, multipliers: np.ndarray, share: Scalar) -> Model:
        product = self._product_at(x, multipliers, share)
        model, is_right = self._assembled(product, x)
        if not is_right and model.is_finite() and self._searches < _MOST_SEARCHES:
            # A structure from an earlier call may be that of other data, so it is replaced.
            self._search(product, len(x), self.structure.pattern if self._searches else None)
            model, is_right = self._assembled(product, x)
        return model if is_right else model._replace(grad=model.grad * math.nan)

    def _assembled(self, product: Callable, x: np.ndarray) -> tuple[Model, bool]:
        colouring, size = self.structure.colouring, len(x)
        draw = draws.scattered_like(xp.uint32(self._searches), x)
        probe = (draw + np.sign(draw)) * np.where(x == 0, 1, np.abs(x))
        tangents = np.zeros((colouring.products + 1, self.structure.pattern.shape[0]), x.dtype)
        tangents[:-1], tangents[-1, :size] = colouring.probes, probe
        grad, images = product(tangents)
        jacobian, hessian = self.structure.blocks(colouring.entries(images))
        expected = np.concatenate([hessian.times(probe), -jacobian.times(probe)])
        terms = np.concatenate([each.term_sizes(np.abs(probe)) for each in (hessian, jacobian)])
        # Terms that cancel leave more rounding than their sum shows.
        allowed = max(_MISMATCH * self._problem.epsilon, 1e-6) * terms + 1e-12 * terms.max()
        is_right = not np.any(np.abs(images[-1] - expected) > allowed)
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
        if is_affordable := structure.triangle.cost().is_affordable(pattern.nnz):
            self._kept[:] = [structure]
            self._adopt(structure)
        return is_affordable

    def _adopt(self, structure: KKTStructure) -> None:
        self.structure, self.factorizer = structure, Factorizer(structure.triangle)

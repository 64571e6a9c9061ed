"""The Lagrangian's Hessian and the rows' Jacobian as sparse matrices, from one program.

Both are blocks of the Lagrangian's Hessian in the variables and the multipliers. That matrix is
symmetric, so a few long rows, as that of a budget, cost only one product each. As without
constraints, a NaN tangent shows the pattern, and each matrix is checked against one more product.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxsaddle._constraints import _lagrangian
from jaxsaddle._constraints._problem import Model, Problem
from jaxsaddle._constraints._sparse_blocks import KKTStructure
from jaxsaddle._engine import xp
from jaxsaddle._function._tracing._cache import Cache
from jaxsaddle._function._tracing._dispatch import on_device
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg._pattern import Pattern
from jaxsaddle.linalg._sparse_factor import Factorizer
from jaxsaddle.linalg._sparsity_pattern import find_pattern
from jaxsaddle.linalg._vectors import Scalar

_LONGEST_ROW = 256
_MOST_TANGENTS, _MOST_ENTRIES, _MOST_INTERMEDIATES = 16, 2**18, 2**22  # In one call of the program.
_MISMATCH = 1e4  # Roundings of a row's terms.
_MOST_SEARCHES = 6


class _Product(NamedTuple):
    """That with one tangent. The gradient of f comes with it."""

    image: np.ndarray
    grad: Any


_Products = Callable[[Iterable[np.ndarray]], Iterator[_Product]]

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
        self._total = len(problem.box.lower) + len(problem.limits.lower)
        width = min(_MOST_INTERMEDIATES // (work + 1), _MOST_ENTRIES // self._total)
        self._width = int(np.clip(width, 1, _MOST_TANGENTS))

    @property
    def products(self) -> int:
        return self.structure.colouring.products + 1

    def find_structure(self, x: Any) -> bool:
        """Whether there is one that repays its factorisation."""
        if self._kept:
            self._adopt(self._kept[0])
            return True
        none = np.zeros_like(self._problem.limits.lower)
        return self._search(self._products_at(x, none, 1.0), len(x), None)

    def model(self, x: Any, multipliers: Any, share: Scalar) -> Model:
        return self._problem.where_smooth(lambda x: self._checked(x, multipliers, share), x, None)

    def _checked(self, x: Any, multipliers: np.ndarray, share: Scalar) -> Model:
        products = self._products_at(x, multipliers, share)
        model, is_right = self._assembled(products, x)
        if not is_right and model.is_finite() and self._searches < _MOST_SEARCHES:
            # A structure from an earlier call may be that of other data, so it is replaced.
            self._search(products, len(x), self.structure.pattern if self._searches else None)
            model, is_right = self._assembled(products, x)
        return model if is_right else model._replace(grad=model.grad * math.nan)

    def _assembled(self, products: _Products, x: np.ndarray) -> tuple[Model, bool]:
        colouring, size = self.structure.colouring, len(x)
        draw = draws.scattered_like(xp.uint32(self._searches), x)
        probe = (draw + np.sign(draw)) * np.where(x == 0, 1, np.abs(x))
        tangent = np.concatenate([probe, np.zeros(self._total - size, x.dtype)])
        found = products(itertools.chain([tangent], colouring.probes()))
        image, grad = next(found)
        jacobian, hessian = self.structure.blocks(colouring.entries(each.image for each in found))
        expected = np.concatenate([hessian.times(probe), -jacobian.times(probe)])
        terms = np.concatenate([each.term_sizes(np.abs(probe)) for each in (hessian, jacobian)])
        # Terms that cancel leave more rounding than their sum shows.
        allowed = max(_MISMATCH * self._problem.epsilon, 1e-6) * terms + 1e-12 * terms.max()
        is_right = not np.any(np.abs(image - expected) > allowed)
        return Model(grad, jacobian, hessian), is_right

    def _products_at(self, x: np.ndarray, multipliers: np.ndarray, share: Scalar) -> _Products:
        """They come a batch at a time, since all of them would take far more memory than x."""
        programs, width = tuple(each.evaluate for each in self._functions), self._width
        point = x, multipliers, np.asarray(share, x.dtype)

        def products(tangents: Iterable[np.ndarray]) -> Iterator[_Product]:
            remaining = iter(tangents)
            while part := list(itertools.islice(remaining, width)):
                batch = np.zeros((self._total, width), x.dtype)
                batch[:, : len(part)] = np.transpose(part)
                grad, images = on_device(
                    programs, _lagrangian.products, *self._functions, *point, batch
                )
                yield from (_Product(image, grad) for image in images.T[: len(part)])

        return products

    def _search(self, products: _Products, size: int, known: Pattern | None) -> bool:
        total = self._total
        is_sound = ~np.isnan(next(products([np.zeros(total)])).image)

        def reach(masks: np.ndarray) -> np.ndarray:
            tangents = (np.where(mask, np.float32(math.nan), np.float32(0)) for mask in masks)
            return np.array([is_sound & np.isnan(each.image) for each in products(tangents)])

        self._searches += 1
        columns = np.random.default_rng(0).integers(size, size=(3, 1))
        most = min(_LONGEST_ROW, total // 4)
        if np.median(reach(np.arange(total) == columns).sum(axis=1)) > most:
            return False
        if (found := find_pattern(reach, (total, total), True, most)) is None:
            return False
        pattern = found.union(known or Pattern.diagonal(total))
        structure = KKTStructure(pattern, size)
        if is_affordable := structure.triangle.cost().is_affordable(pattern.nnz):
            self._kept[:] = [structure]
            self._adopt(structure)
        return is_affordable

    def _adopt(self, structure: KKTStructure) -> None:
        self.structure, self.factorizer = structure, Factorizer(structure.triangle)

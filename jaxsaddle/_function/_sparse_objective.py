"""An objective on NumPy whose derivatives are assembled as sparse matrices.

A NaN tangent shows which rows a column reaches, even where the entry happens to be zero. It follows
only the branch that is taken, so each matrix is checked against a product, and a mismatch starts a
new search.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from jaxsaddle._checks import MAX_FACTOR_BYTES, require_memory
from jaxsaddle._engine import xp
from jaxsaddle._function._misfit import Residuals
from jaxsaddle._function._objective import Objective, Point
from jaxsaddle._function._tracing._cache import Cache
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._equilibration import Balance
from jaxsaddle.linalg._vectors import Operator

if TYPE_CHECKING:  # These import SciPy's sparse matrices, which a dense problem should not pay for.
    from scipy.sparse import csr_array

    from jaxsaddle._function._structure import Structure
    from jaxsaddle.linalg._sparse_factor import Factorizer
    from jaxsaddle.linalg._sparse_matrix import SparseSymmetric

T = TypeVar("T", "SparseCurvature", "SparseJacobian")

_LONGEST_ROW = 96  # Chosen. With longer rows, a matrix takes as many products as a Krylov solve.
_LONGEST_ASKED_ROW = 512
_MISMATCH = 1e-10  # Or 1,000 roundings. A smaller error only widens the margin of a proof.
_FREE_SEARCHES = 3
_MATRICES_PER_SEARCH = 8
_MATRIX_FREE = "`KrylovNCN` needs only Hessian-vector products."

# For each program, a list that holds the last structure found.
STRUCTURES: Cache[list["Structure"]] = Cache(4)


class SparseCurvature(NamedTuple):
    """A matrix in the user's units. Its ``error`` against a product is in balanced units."""

    matrix: "SparseSymmetric"
    balance: Balance
    error: float
    products: int


class SparseJacobian(NamedTuple):
    """That of the plain residuals."""

    matrix: "csr_array"
    residuals: Residuals
    error: float


@dataclasses.dataclass
class Sparsity:
    """What one call knows of its function's structure.

    Attributes:
        is_required: Where it is lost, that is an error.
        is_lost: The function has turned out dense, or its factor too dear.
        noise: The largest mismatch, in roundings, that a search did not explain.
        searches: Those that found new entries.
    """

    is_required: bool
    structure: "Structure | None" = None
    factorizer: "Factorizer | None" = None
    is_lost: bool = False
    noise: float = 0
    searches: int = 0
    matrices: int = 0


@dataclasses.dataclass(frozen=True)
class SparseObjective(Objective):
    """Its variables are one flat array. Each matrix is ``None`` once the sparsity is lost."""

    sparsity: Sparsity = dataclasses.field(kw_only=True)

    def find_structure(self, x: np.ndarray) -> bool:
        """Whether there is one. A dense function is given up after three products."""
        if self.sparsity.structure is None and not self.sparsity.is_lost:
            reach, size = _reach(self._hessian_product(x, None), x), len(x)
            columns = np.random.default_rng(0).integers(size, size=3)
            lengths = reach(np.arange(size) == columns[:, None]).sum(axis=1)
            if np.median(lengths) > self._longest_row(size):
                self._adopt(None)
            elif self._kept:
                self._adopt(self._kept[0])
            else:
                self._search(x, None)
        return not self.sparsity.is_lost

    def sparse_hessian(self, point: Point) -> SparseCurvature | None:
        product = self._hessian_product(point.x, point.grad)

        def assemble(structure: "Structure") -> SparseCurvature:
            matrix = self._symmetric(structure.hessian.assemble(product))
            balance = _balance(matrix, point.x)
            probe = balance.weights * self._draw(point.x)
            gaps = np.abs(product(probe) - matrix.times(probe))
            error = _largest(np.where(balance.is_empty, gaps > 0, balance.weights * gaps))
            return SparseCurvature(matrix, balance, error, structure.hessian.products + 1)

        return self._checked(point, assemble)

    def sparse_jacobian(self, point: Point) -> SparseJacobian | None:
        product = self._jacobian_product(point.x, point.grad)

        def assemble(structure: "Structure") -> SparseJacobian:
            assert structure.jacobian is not None
            matrix = structure.jacobian.assemble(product)
            units = vectors.first_positive(1 / abs(matrix).sum(axis=0), 1)
            probe = (units * self._draw(point.x)).astype(point.x.dtype)
            terms = _largest(abs(matrix) @ np.abs(probe))
            error = _largest(np.abs(product(probe) - matrix @ probe)) / (terms or 1)
            return SparseJacobian(matrix, self.residuals(point.x), error)

        return self._checked(point, assemble)

    def normal_matrix(
        self, point: Point, jacobian: SparseJacobian, row_factors: np.ndarray
    ) -> SparseCurvature:
        """``Jᵀ diag(row_factors) J``."""
        from jaxsaddle.linalg._sparse_matrix import on_pattern

        assert self.sparsity.structure is not None
        product = (jacobian.matrix.T @ jacobian.matrix.multiply(row_factors[:, None])).tocsr()
        matrix = self._symmetric(on_pattern(product, self.sparsity.structure.hessian.pattern))
        return SparseCurvature(matrix, _balance(matrix, point.x), jacobian.error, 0)

    def _checked(self, point: Point, assemble: Callable[["Structure"], T]) -> T | None:
        sparsity = self.sparsity
        if not self.find_structure(point.x):
            return None
        assert sparsity.structure is not None
        sparsity.matrices += 1
        result = assemble(sparsity.structure)
        if result.error > max(_MISMATCH, self.epsilon * max(1000, 4 * sparsity.noise)):
            self._search(point.x, point.grad)
            if sparsity.is_lost:
                return None
            result = assemble(sparsity.structure)
            sparsity.noise = result.error / self.epsilon
        return result

    def _search(self, x: np.ndarray, grad: np.ndarray | None) -> None:
        from jaxsaddle._function._structure import find_structure

        sparsity, residuals = self.sparsity, self.traits.residual_count
        affordable = _FREE_SEARCHES + sparsity.matrices // _MATRICES_PER_SEARCH
        if sparsity.searches >= affordable and not sparsity.is_required:
            return self._adopt(None)
        product = (self._jacobian_product if residuals else self._hessian_product)(x, grad)
        # A structure from an earlier call may be that of other data, so it is replaced.
        known = sparsity.structure if sparsity.searches else None
        most = 2 * self._longest_row(len(x))  # A search counts some false entries.
        found = find_structure(_reach(product, x), residuals, len(x), most, known)
        sparsity.searches += found is not known
        self._kept[:] = [found] if found else []
        return self._adopt(found)

    def _adopt(self, structure: "Structure | None") -> None:
        sparsity = self.sparsity
        if sparsity.is_required:
            if structure is None:
                raise ValueError(
                    f"`SparseNCN` found over {_LONGEST_ASKED_ROW} entries in many rows of the "
                    f"Hessian, as a dense matrix or a function of a sum gives. {_MATRIX_FREE}"
                )
            memory = structure.cost.bytes
            require_memory("The factor of `SparseNCN`", memory, MAX_FACTOR_BYTES, _MATRIX_FREE)
        elif structure is None or not structure.cost.is_affordable(structure.hessian.pattern.nnz):
            sparsity.is_lost, sparsity.factorizer = True, None
            return
        if structure is not sparsity.structure:
            from jaxsaddle.linalg._sparse_factor import Factorizer

            sparsity.structure, sparsity.factorizer = structure, Factorizer(structure.triangle)

    @property
    def _kept(self) -> list["Structure"]:
        return STRUCTURES.get(self.function.identity, list)

    def _longest_row(self, size: int) -> int:
        return _LONGEST_ASKED_ROW if self.sparsity.is_required else min(_LONGEST_ROW, size // 8)

    def _symmetric(self, entries: "csr_array") -> "SparseSymmetric":
        from jaxsaddle.linalg._sparse_matrix import SparseSymmetric

        assert self.sparsity.factorizer is not None
        return SparseSymmetric(entries, self.sparsity.factorizer)

    def _draw(self, x: np.ndarray) -> np.ndarray:
        """No entry is small, so none hides its column."""
        draw = draws.scattered_like(xp.uint32(self.sparsity.matrices), x)
        return (draw + np.sign(draw)) / 2

    def _hessian_product(self, x: np.ndarray, grad: np.ndarray | None) -> Operator:
        operator = self.hessian_operator(x, grad)
        return lambda vector: operator(vector.astype(x.dtype))

    def _jacobian_product(self, x: np.ndarray, grad: np.ndarray | None) -> Operator:
        change = self.function.residual_change(self.off_infinite_slopes(x, grad))
        return lambda vector: vectors.flatten(change(vector.astype(x.dtype)))[0]


def _reach(product: Operator, x: np.ndarray) -> Operator:
    """A row that is NaN whatever the tangent shows nothing."""
    is_sound, nan = ~np.isnan(product(np.zeros_like(x))), x.dtype.type(math.nan)
    return lambda masks: np.stack(
        [is_sound & np.isnan(product(np.where(m, nan, 0))) for m in masks]
    )


def _balance(matrix: "SparseSymmetric", x: np.ndarray) -> Balance:
    balance = matrix.balance(np.where(x == 0, 1, np.abs(x)).astype(float))
    return balance._replace(weights=balance.weights.astype(x.dtype))


def _largest(errors: np.ndarray) -> float:
    """An entry that is not finite is no fault of the pattern."""
    return float(np.max(errors, where=np.isfinite(errors), initial=0))

"""Where a sparse matrix may be nonzero. It needs no SciPy, which is slow to import."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def row_major_keys(rows: np.ndarray, columns: np.ndarray, width: int) -> np.ndarray:
    """One integer for each entry, which ascends in the order of CSR."""
    return rows * np.int64(width) + columns


class Pattern(NamedTuple):
    """In the form of CSR, with sorted indices."""

    indptr: np.ndarray
    indices: np.ndarray
    shape: tuple[int, int]

    @staticmethod
    def of(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> "Pattern":
        """The entries may repeat, and come in any order."""
        keys = np.sort(row_major_keys(rows, columns, shape[1]))
        keys = keys[np.diff(keys, prepend=-1) > 0]
        starts = np.searchsorted(keys, np.arange(shape[0] + 1) * np.int64(shape[1]))
        return Pattern(starts.astype(np.int32), (keys % shape[1]).astype(np.int32), shape)

    @staticmethod
    def diagonal(size: int) -> "Pattern":
        starts = np.arange(size + 1, dtype=np.int32)
        return Pattern(starts, starts[:-1], (size, size))

    @property
    def nnz(self) -> int:
        return len(self.indices)

    def nonzero(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each entry."""
        rows = np.arange(self.shape[0], dtype=np.int32)
        return np.repeat(rows, np.diff(self.indptr)), self.indices

    def union(self, other: "Pattern") -> "Pattern":
        rows, columns = map(np.concatenate, zip(self.nonzero(), other.nonzero(), strict=True))
        return Pattern.of(rows, columns, self.shape)

    def transposed(self) -> "Pattern":
        rows, columns = self.nonzero()
        return Pattern.of(columns, rows, (self.shape[1], self.shape[0]))

    def matrix(self, entries: np.ndarray) -> "csr_array":
        from scipy.sparse import csr_array

        return csr_array((entries, self.indices, self.indptr), self.shape)

    def gram(self) -> "Pattern":
        """That of ``AᵀA``."""
        ones = self.matrix(np.ones(self.nnz, bool))
        product = (ones.T @ ones).tocsr()
        product.sort_indices()
        return Pattern(product.indptr, product.indices, product.shape)

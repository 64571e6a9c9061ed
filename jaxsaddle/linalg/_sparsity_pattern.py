"""The pattern of a sparse matrix, from products that show which rows some columns reach.

Each row starts with all columns as one block. A level splits every block in four, deals the parts
into a few random groups, and takes one product for each group. A part stays a candidate for a row
only if its group reaches that row. With k entries in a row this takes O(k log n) products, in
whatever order the columns come.
"""

import math
from collections.abc import Callable

import numpy as np

from jaxsaddle.linalg._pattern import Pattern, row_major_keys

# From a stack of masks of columns to, for each, the mask of the rows that have an entry in them.
Reach = Callable[[np.ndarray], np.ndarray]

_PARTS = 4
_GROUPS_PER_ENTRY = 3  # Of the longest row. A false part then seldom survives two deals.
_SLOW_GROWTH = 1.6  # Of the candidates in one level. It needs no second deal.
_MOST_ROUNDS = 16
_PRODUCTS_PER_ENTRY = 8  # What one more entry in the longest row adds to a search.
_MOST_CANDIDATES = 2**27
_LONG_AT_ONCE = 16


def find_pattern(
    reach: Reach, shape: tuple[int, int], is_symmetric: bool, most_per_row: int
) -> Pattern | None:
    """The entries that may be nonzero, or ``None`` if the rows are too long.

    A symmetric matrix may have a few rows of any length, since their columns show them.
    """
    random, (height, size) = np.random.default_rng(0), shape
    rows: np.ndarray = np.arange(height, dtype=np.int32)
    blocks = np.zeros_like(rows)
    is_long, longest = np.zeros(size, bool), 1
    for level in reversed(range(max(1, math.ceil(math.log(size, _PARTS))))):
        block_of = np.arange(size) // _PARTS**level
        count = int(block_of[-1]) + 1
        parts = (_PARTS * blocks[:, None] + np.arange(_PARTS, dtype=np.int32)).ravel()
        rows, blocks = np.repeat(rows, _PARTS)[parts < count], parts[parts < count]

        groups, parents = min(count, _GROUPS_PER_ENTRY * longest + 1), len(rows) / _PARTS
        for done in range(_MOST_ROUNDS):
            # The first deal is in order, which parts neighbours best.
            order = random.permutation(count) if done else np.arange(count)
            group_of, before = (order % groups).astype(np.int32), len(rows)
            members = np.where(is_long, -1, group_of[block_of])
            hits = reach(members == np.arange(groups)[:, None])
            is_kept = hits[group_of[blocks], rows]
            rows, blocks = rows[is_kept], blocks[is_kept]
            if is_symmetric and not level:
                rows, blocks = _mirrored_only(rows, blocks, size)
            # False entries in the last level would fill the factor.
            is_thin = level and (done or len(rows) <= _SLOW_GROWTH * parents)
            if is_thin or groups == count or (done and len(rows) == before):
                break

        lengths = np.bincount(rows, minlength=height)
        if is_symmetric and level:
            is_long |= long_rows(lengths, _PRODUCTS_PER_ENTRY)
            rows, blocks = rows[~is_long[rows]], blocks[~is_long[rows]]
            lengths[is_long] = 0
        longest = int(lengths.max())
        is_dear = longest + is_long.sum() / _PRODUCTS_PER_ENTRY > most_per_row
        if is_dear or _PARTS * len(rows) > _MOST_CANDIDATES:
            return None

    all_rows, all_columns = [rows], [blocks]
    long = np.flatnonzero(is_long)
    for first in range(0, len(long), _LONG_AT_ONCE):
        columns = long[first : first + _LONG_AT_ONCE]
        which, reached = np.nonzero(reach(np.arange(size) == columns[:, None]))
        all_rows += [reached, columns[which]]
        all_columns += [columns[which], reached]
    return Pattern.of(np.concatenate(all_rows), np.concatenate(all_columns), shape)


def long_rows(lengths: np.ndarray, products_per_entry: float) -> np.ndarray:
    """The rows that are cheaper to get from their own columns, at one product each."""
    descending = -np.sort(-lengths)
    count = np.argmin(np.arange(len(lengths)) + products_per_entry * descending)
    return lengths > descending[count]


def _mirrored_only(rows: np.ndarray, columns: np.ndarray, size: int) -> tuple[np.ndarray, ...]:
    keys, mirrors = (
        row_major_keys(rows, columns, size),
        np.sort(row_major_keys(columns, rows, size)),
    )
    is_kept = mirrors.take(np.searchsorted(mirrors, keys), mode="clip") == keys
    return rows[is_kept], columns[is_kept]

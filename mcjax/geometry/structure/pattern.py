"""Find which entries of the curvature are not zero, from a few hundred of its products.

A product with a vector that is zero outside one bucket of columns shows which rows have an entry in
that bucket. With columns put in buckets by their remainders, two coprime moduli name an entry's
column by the Chinese remainder theorem, and a third weeds out most false matches. Rows with too
many entries for that are set aside, and read from the other rows by symmetry.

This asks nothing of the density but its products, so it works with any operation.
"""

import math

import numpy as np
from scipy import sparse

from mcjax.geometry.structure.derivatives import Derivatives
from mcjax.geometry.structure.low_rank import find_outer_products
from mcjax.geometry.unsuited import UnsuitedError

# The fewest buckets. Rows of up to about this many entries can be told apart.
MIN_BUCKETS = 63
# Most rows fill at least this share of the buckets in a matrix that is dense.
FULL_SHARE = 0.85
# Bounds on the outer products to look for, and on the memory that candidate entries take.
MAX_RANK, MAX_CANDIDATES = 4, 2**25


class _DenseRowsError(Exception):
    """Too many `rows` are full for the matrix to be sparse."""

    def __init__(self, rows: np.ndarray) -> None:
        self.rows = rows


def find_pattern(
    derivatives: Derivatives, points: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """The pattern of a sparse matrix, and rows whose outer products are the rest of the curvature.

    The pattern is that at the first of `points`. It is symmetric, and may hold a few entries that
    are in fact zero.
    """
    size, outer = derivatives.size, np.zeros((0, derivatives.size))
    while True:
        try:
            rows, columns = _Prober(derivatives, points[0], outer).entries_among(np.arange(size))
        except _DenseRowsError as dense:
            found = find_outer_products(derivatives, points, outer, dense.rows)
            outer = np.vstack([outer, found])
            if not len(found) or len(outer) > MAX_RANK:
                raise UnsuitedError("the Hessian is dense", is_final=True) from None
        else:
            return symmetric_pattern(rows, columns, size), outer


def symmetric_pattern(rows: np.ndarray, columns: np.ndarray, size: int) -> sparse.csr_array:
    """A boolean matrix with these entries, their mirror images and the diagonal."""
    half = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
    return half + half.T + sparse.eye_array(size, dtype=bool)


class _Prober:
    """Looks at the curvature at one point, less the outer products of the rows of `outer`."""

    def __init__(self, derivatives: Derivatives, point: np.ndarray, outer: np.ndarray) -> None:
        self._derivatives, self._point, self._outer = derivatives, point, outer
        self._rng = np.random.default_rng(0)

    def entries_among(self, indices: np.ndarray) -> np.ndarray:
        """The rows and the columns, as `(2, entry)`, of the entries among some coordinates."""
        if len(indices) <= 3 * MIN_BUCKETS:
            return self._entries(indices, indices)
        buckets = self._rng.integers(MIN_BUCKETS, size=len(indices))
        filled = self._occupied(indices, indices, buckets).mean(1)
        is_heavy = filled > (1 + np.median(filled)) / 2
        if np.mean(filled > FULL_SHARE) > 1 / 3:
            raise _DenseRowsError(indices[filled > FULL_SHARE])
        light, heavy = indices[~is_heavy], indices[is_heavy]
        parts = self._entries(light, light), self._entries(light, heavy), self.entries_among(heavy)
        return np.concatenate(parts, axis=1)

    def _entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The entries of a block in which no row has many."""
        numbers, modulus = np.arange(len(columns)), max(MIN_BUCKETS, math.isqrt(len(columns)) | 1)
        if len(columns) <= 3 * modulus:
            row, column = np.nonzero(self._occupied(rows, columns, numbers))
            return np.stack([rows[row], columns[column]])
        moduli = modulus + 1, modulus + 2, modulus  # coprime, as the last is odd
        occupied = [self._occupied(rows, columns, numbers % x) for x in moduli]
        first, second = (sparse.csr_array(x) for x in occupied[:2])
        if np.diff(first.indptr).astype(float) @ np.diff(second.indptr) > MAX_CANDIDATES:
            raise UnsuitedError("the Hessian has too many entries", is_final=True)
        row, a, b = pairs_by_row(first, second)
        a, b = first.indices[a].astype(int), second.indices[b]
        column = a + moduli[0] * ((a - b) % moduli[1])
        kept = (column < len(columns)) & occupied[2][row, column % modulus]
        row, column = row[kept], column[kept]
        if rows is columns:  # a true entry shows in its mirror image too
            kept = np.all([x[column, row % m] for x, m in zip(occupied, moduli, strict=True)], 0)
            row, column = row[kept], column[kept]
        return np.stack([rows[row], columns[column]])

    def _occupied(self, rows: np.ndarray, columns: np.ndarray, buckets: np.ndarray) -> np.ndarray:
        """For each row and each bucket of the columns, whether the row has an entry there."""
        count = buckets.max(initial=-1) + 1
        weights = self._rng.uniform(1, 2, len(columns))  # so that no two entries cancel
        occupied = np.zeros((len(rows), count), bool)
        for start in range(0, count, 16):
            batch = np.arange(start, min(start + 16, count))
            vectors = np.zeros((len(batch), self._derivatives.size))
            vectors[:, columns] = weights * (buckets == batch[:, None])
            products = self._derivatives.times(self._point, vectors, self._outer)
            if not np.isfinite(products).all():
                raise UnsuitedError("the Hessian is not finite", is_final=True)
            occupied[:, batch] = products[:, rows].T != 0
        return occupied


def pairs_by_row(first: sparse.csr_array, second: sparse.csr_array) -> tuple[np.ndarray, ...]:
    """Every pair of entries that share a row: the row, and their places in the two matrices."""
    widths = np.diff(second.indptr).astype(int)
    counts = np.diff(first.indptr) * widths
    row = np.repeat(np.arange(len(counts)), counts)
    a, b = np.divmod(np.arange(len(row)) - (counts.cumsum() - counts)[row], widths[row])
    return row, first.indptr[row] + a, second.indptr[row] + b

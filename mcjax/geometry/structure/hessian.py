"""Read all the entries of a sparse curvature from a few of its products, by graph colouring.

Columns that share no row get one colour, and one product gives them all (Curtis, Powell and Reid
1974). A row with many entries would need as many colours, so each entry is read from the lighter
of the two rows in which it or its mirror image lies.
"""

import functools

import numpy as np
from scipy import sparse

from mcjax.geometry.structure.derivatives import Derivatives
from mcjax.geometry.structure.pattern import symmetric_pattern


class Colouring:
    """Which products give the entries of a pattern among the coordinates that `is_free` marks.

    Attributes:
        rows, columns: of the entries, with one of each mirrored pair. The diagonal comes first.
        probes: `(colour, size)`, the vectors to multiply by.
        sources: the place of each entry among those products.
    """

    def __init__(self, pattern: sparse.csr_array, is_free: np.ndarray) -> None:
        self.is_free = is_free
        size, (rows, columns) = len(is_free), sparse.triu(pattern, 1).nonzero()
        kept = is_free[rows] & is_free[columns]
        self.pattern = symmetric_pattern(rows[kept], columns[kept], size)
        order = np.argsort(-np.diff(self.pattern.indptr), kind="stable")
        rank = order.argsort()
        pairs = np.stack([rows[kept], columns[kept]]).astype(int)
        pairs = np.where(rank[pairs[0]] > rank[pairs[1]], pairs, pairs[::-1])
        self.rows, self.columns = np.hstack([np.tile(np.arange(size), (2, 1)), pairs])
        colour = _colours(self.pattern, order)
        self.probes = (colour == np.arange(colour.max() + 1)[:, None]) & is_free
        self.sources = colour[self.columns] * size + self.rows


class SparseCurvature(Colouring):
    """The curvature of a density, less the outer products of the rows of `outer`."""

    def __init__(
        self,
        derivatives: Derivatives,
        pattern: sparse.csr_array,
        outer: np.ndarray,
        is_free: np.ndarray,
    ) -> None:
        super().__init__(pattern, is_free)
        self.derivatives, self.outer = derivatives, outer * is_free

    def without(self, indices: np.ndarray) -> "SparseCurvature":
        """The curvature among the coordinates that are left."""
        is_free = self.is_free & np.isin(np.arange(len(self.is_free)), indices, invert=True)
        return SparseCurvature(self.derivatives, self.pattern, self.outer, is_free)

    def entries(self, point: np.ndarray) -> np.ndarray:
        """Their values at `point`. The diagonal is one where a coordinate is not free."""
        values = self.times(point, self.probes).ravel()[self.sources]
        values[: len(self.is_free)][~self.is_free] = 1
        return values

    def times(self, point: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """The products of the sparse part with rows that are zero where they are not free."""
        return self.derivatives.times(point, vectors, self.outer) * self.is_free

    @functools.cached_property
    def matrix(self) -> "Assembler":
        """From the entries to the whole matrix."""
        return Assembler(self, np.arange(len(self.is_free)))


class Assembler:
    """Puts entries in a symmetric matrix whose rows and columns are in some `order`."""

    def __init__(self, colouring: Colouring, order: np.ndarray) -> None:
        size, places = len(order), order.argsort()
        rows, columns = places[colouring.rows], places[colouring.columns]
        numbers = np.r_[: len(rows), size : len(rows)]  # an entry off the diagonal stands twice
        mirrored = np.r_[rows, columns[size:]], np.r_[columns, rows[size:]]
        self._numbers = sparse.csc_array((numbers, mirrored), (size, size))

    def __call__(self, entries: np.ndarray) -> sparse.csc_array:
        known = self._numbers
        return sparse.csc_array((entries[known.data], known.indices, known.indptr), known.shape)


def _colours(pattern: sparse.csr_array, order: np.ndarray) -> np.ndarray:
    """Greedy colours, given from the heaviest row down.

    Within any row, a column that is at least as heavy as the row shares its colour with no other.
    """
    indices, ends = pattern.indices.tolist(), pattern.indptr.tolist()
    # For each row, a bit for the colour of every column that is to be read from it.
    read, colour = [0] * len(order), [-1] * len(order)
    for column in order.tolist():
        rows, taken = indices[ends[column] : ends[column + 1]], 0
        for row in rows:
            taken |= read[row]
        lowest_free = ~taken & (taken + 1)
        for row in rows:
            if colour[row] < 0:
                read[row] |= lowest_free
        colour[column] = lowest_free.bit_length() - 1
    return np.array(colour)

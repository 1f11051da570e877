"""Straighten curved ridges, by taking a parabola in one coordinate away from another.

A mixture follows a bend with a chain of components, which ends where its points thin out. The rest
of each arm then gets huge weights. A parabola goes on, and it keeps volumes as they are.

A `TransportMap` cannot serve: its fit needs gradients, and it is straight beyond its box.
"""

from typing import Any, NamedTuple

import numpy as np

from mcjax.independent.nested.clusters import FLOOR
from mcjax.storage.codec import stored

# A parabola must explain this share of what a linear fit to all the other coordinates leaves.
EXPLAINED = 0.5


@stored("parents", "centres", "widths", "bends")
class Shear(NamedTuple):
    """Each coordinate loses `bends * ((parent - centres) / widths) ** 2`.

    Attributes:
        parents: the index of each coordinate's parent, or its own if it is not bent. No chain of
            parents leads back to where it began.
        centres, widths: of the parent.
    """

    parents: Any
    centres: Any
    widths: Any
    bends: Any

    @classmethod
    def fitted_to(cls, rows: np.ndarray) -> "Shear":
        """The parabola that explains most is taken away, until none explains enough."""
        size, centres = rows.shape[1], rows.mean(0)
        widths = np.where(rows.std(0) > 0, rows.std(0), 1)
        standard = (rows - centres) / widths
        squares = standard**2 - (standard**2).mean(0)
        parents, roots, bends = np.arange(size), np.arange(size), np.zeros(size)
        for _ in range(size):
            explained, slopes = _partial_fits(standard, squares)
            explained *= np.arange(size)[:, None] != roots  # no descendant may be its parent
            child, parent = np.unravel_index(explained.argmax(), explained.shape)
            if not explained[child, parent] > EXPLAINED:
                break
            standard[:, child] = 0  # it is explained, and takes no part in later fits
            parents[child], bends[child] = parent, slopes[child, parent] * widths[child]
            roots[roots == child] = roots[parent]
        return cls(parents, centres[parents], widths[parents], bends)

    def straightened(self, rows: np.ndarray) -> np.ndarray:
        return rows - self._parabolas(rows)

    def bent(self, straight: np.ndarray) -> np.ndarray:
        """The inverse of `straightened`. Each pass settles one more generation."""
        rows = straight
        for _ in range(np.count_nonzero(self.bends)):
            rows = straight + self._parabolas(rows)
        return rows

    def _parabolas(self, rows: np.ndarray) -> np.ndarray:
        squares = np.square((rows[:, self.parents] - self.centres) / self.widths)
        return np.where(self.bends != 0, self.bends * squares, 0)


def _partial_fits(standard: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Regress each coordinate on all the others and on one of the `squares`, from one inverse.

    This gives the share of the linear fit's residual that the square explains, and the square's
    coefficient, as `(coordinate, square)`.
    """
    count, size = standard.shape
    precision = np.linalg.inv(standard.T @ standard / count + FLOOR * np.eye(size))
    loadings = precision @ standard.T @ squares / count
    covariances = loadings / precision.diagonal()[:, None]
    variances = (squares - standard @ loadings).var(0) + loadings * covariances + FLOOR
    return loadings * covariances / variances, covariances / variances

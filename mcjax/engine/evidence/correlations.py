"""The correlations of the proposal's normal law: all of them, or the leading directions.

Both forms map rows of independent standard normal values to correlated ones, and back.
"""

from typing import NamedTuple

import numpy as np

# Correlations are shrunk towards zero by whichever of these shares best predicts held-out draws.
SHRINKAGES = np.geomspace(1e-10, 1, 41)
# A low-rank fit tries so many directions, and finds them by so many steps of subspace iteration.
RANK, NUM_ITERATIONS = 32, 3
# A coordinate keeps at least this share of its variance as its own.
LEAST_RESIDUAL = 1e-6


class FullCorrelations(NamedTuple):
    """`factor` is the lower Cholesky factor of the correlation matrix."""

    factor: np.ndarray

    @classmethod
    def fit(cls, standard: np.ndarray) -> "FullCorrelations":
        """From standardised draws in rows, in the order in which they were made."""
        first, second = np.array_split(standard[:, standard.any(0)], 2)
        variances, axes = np.linalg.eigh(first.T @ first / len(first))
        shrunk = np.outer(1 - SHRINKAGES, np.maximum(variances, 0)) + SHRINKAGES[:, None]
        losses = (np.log(shrunk) + np.square(second @ axes).mean(0) / shrunk).sum(1)
        share, correlations = SHRINKAGES[losses.argmin()], standard.T @ standard / len(standard)
        identity = np.eye(len(correlations))
        return cls(np.linalg.cholesky((1 - share) * correlations + share * identity))

    def log_determinant(self, given: int) -> float:
        """Of the map, for the coordinates after the first `given`."""
        return np.log(np.diag(self.factor)[given:]).sum()

    def correlated(self, white: np.ndarray) -> np.ndarray:
        return white @ self.factor.T

    def whitened(self, standard: np.ndarray) -> np.ndarray:
        from scipy.linalg import solve_triangular

        return solve_triangular(self.factor, standard.T, lower=True, check_finite=False).T


class LeadingDirections(NamedTuple):
    """A factor model. In units of `residual`, the orthonormal `axes` have the sds `widths`."""

    residual: np.ndarray
    axes: np.ndarray
    widths: np.ndarray

    @classmethod
    def fit(cls, standard: np.ndarray, given: int) -> "LeadingDirections":
        """As `FullCorrelations.fit`, but it overwrites `standard`. The first `given` stay apart."""
        standard[:, :given] = 0
        axes, variances = _leading(standard)
        explained = np.square(axes) @ variances
        # What the axes explain includes their share of each coordinate's own variance.
        own = (1 - explained) / np.maximum(1 - np.square(axes).sum(1), LEAST_RESIDUAL)
        residual = np.sqrt(np.clip(own, LEAST_RESIDUAL, 1))
        standard /= residual
        axes, variances = _leading(standard)
        return cls(residual, axes, np.sqrt(variances))

    def log_determinant(self, given: int) -> float:
        return np.log(self.residual[given:]).sum() + np.log(self.widths).sum()

    def correlated(self, white: np.ndarray) -> np.ndarray:
        return self._stretched(white, self.widths) * self.residual

    def whitened(self, standard: np.ndarray) -> np.ndarray:
        return self._stretched(standard / self.residual, 1 / self.widths)

    def _stretched(self, rows: np.ndarray, factors: np.ndarray) -> np.ndarray:
        return rows + (rows @ self.axes * (factors - 1)) @ self.axes.T


def _leading(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The directions of most variance in half of the rows, and their variances in all of them.

    Only those are kept that the other half finds to be over twice as variable as the typical one.
    """
    first, second = np.array_split(rows, 2)
    axes = first[np.linspace(0, len(first) - 1, min(RANK, len(first)), dtype=int)].T
    for _ in range(NUM_ITERATIONS):
        axes = np.linalg.svd(first.T @ (first @ axes), full_matrices=False)[0]
    variances = np.square(second @ axes).mean(0)
    rest = (np.vdot(second, second) / len(second) - variances.sum()) / (rows.shape[1] - RANK)
    axes = axes[:, variances > 2 * max(rest, LEAST_RESIDUAL)]
    axes = np.linalg.svd(rows.T @ (rows @ axes), full_matrices=False)[0]
    return axes, np.square(rows @ axes).mean(0)

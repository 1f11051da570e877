"""The proposal of bridge sampling: a normalised density that is fitted to flat draws."""

from dataclasses import dataclass

import numpy as np

# Correlations are shrunk towards zero by whichever of these shares best predicts held-out draws.
SHRINKAGES = np.geomspace(1e-10, 1, 41)
# Beyond this many coordinates the correlations are left out, as their factor would take minutes.
MAX_CORRELATED = 4096


@dataclass(frozen=True)
class Proposal:
    """Independent integers with their frequencies, and a normal law for the rest given them.

    It proposes only integers that were seen, as a density need not be zero outside their support.

    Attributes:
        order: the coordinates, with the integers first. The other attributes are in this order.
        tables: for each integer, its values and their probabilities.
        factor: the lower Cholesky factor of the correlations of all coordinates, or None.
    """

    order: np.ndarray
    tables: list[tuple[np.ndarray, np.ndarray]]
    mean: np.ndarray
    scale: np.ndarray
    factor: np.ndarray | None

    @classmethod
    def fit(cls, draws: np.ndarray, discrete: np.ndarray) -> "Proposal":
        """`draws` are `(count, size)`, in the order in which they were made."""
        order = np.argsort(~discrete, kind="stable")
        points = draws[:, order].astype(float)
        counted = (np.unique(x, return_counts=True) for x in points.T[: discrete.sum()])
        tables = [(values, counts / len(points)) for values, counts in counted]
        mean, scale = points.mean(0), points.std(0)
        scale[scale == 0] = 1
        factor = _factor((points - mean) / scale) if len(order) <= MAX_CORRELATED else None
        return cls(order, tables, mean, scale, factor)

    def sample(self, generator: np.random.Generator, count: int) -> np.ndarray:
        given = len(self.tables)
        points = np.tile(self.mean, (count, 1))
        for column, (values, chances) in enumerate(self.tables):
            points[:, column] = generator.choice(values, count, p=chances)
        white = self._whitened(points)
        white[:, given:] = generator.standard_normal(white[:, given:].shape)
        standard = white if self.factor is None else white @ self.factor.T
        points[:, given:] = (self.mean + self.scale * standard)[:, given:]
        return points[:, np.argsort(self.order)]

    def logdensity(self, points: np.ndarray) -> np.ndarray:
        given, points = len(self.tables), points[:, self.order].astype(float)
        widths = self.scale * (1 if self.factor is None else np.diag(self.factor))
        total = -np.square(self._whitened(points)[:, given:]).sum(1) / 2
        total -= np.log(np.sqrt(2 * np.pi) * widths[given:]).sum()
        for column, (values, chances) in zip(points.T, self.tables, strict=False):
            index = np.searchsorted(values[:-1], column)
            total += np.where(values[index] == column, np.log(chances[index]), -np.inf)
        return total

    def _whitened(self, points: np.ndarray) -> np.ndarray:
        from scipy.linalg import solve_triangular

        standard = (points - self.mean) / self.scale
        if self.factor is None:
            return standard
        return solve_triangular(self.factor, standard.T, lower=True, check_finite=False).T


def _factor(standard: np.ndarray) -> np.ndarray:
    """The Cholesky factor of the shrunk correlations of standardised points."""
    first, second = np.array_split(standard[:, standard.any(0)], 2)
    variances, axes = np.linalg.eigh(first.T @ first / len(first))
    shrunk = np.outer(1 - SHRINKAGES, np.maximum(variances, 0)) + SHRINKAGES[:, None]
    losses = (np.log(shrunk) + np.square(second @ axes).mean(0) / shrunk).sum(1)
    share, correlations = SHRINKAGES[losses.argmin()], standard.T @ standard / len(standard)
    return np.linalg.cholesky((1 - share) * correlations + share * np.eye(len(correlations)))

"""The proposal of bridge sampling: a normalised density that is fitted to flat draws."""

from dataclasses import dataclass

import numpy as np

from mcjax.engine.evidence.correlations import FullCorrelations, LeadingDirections

# The errors in the correlations of d coordinates, from n draws, lower the log of the overlap by
# about d^2 / 16 n. Beyond this ratio of d^2 to n, they would leave none.
MAX_PAIRS_PER_DRAW = 64


@dataclass(frozen=True)
class Proposal:
    """Independent integers with their frequencies, and a normal law for the rest given them.

    It proposes only integers that were seen, as a density need not be zero outside their support.

    Attributes:
        order: the coordinates, with the integers first. The other attributes are in this order.
        tables: for each integer, its values and their probabilities.
    """

    order: np.ndarray
    tables: list[tuple[np.ndarray, np.ndarray]]
    mean: np.ndarray
    scale: np.ndarray
    correlations: FullCorrelations | LeadingDirections

    @classmethod
    def fit(cls, draws: np.ndarray, discrete: np.ndarray) -> "Proposal":
        """`draws` are `(count, size)`, in the order in which they were made."""
        order = np.argsort(~discrete, kind="stable")
        points = np.take(draws, order, axis=1).astype(float, copy=False)
        counted = (np.unique(x, return_counts=True) for x in points.T[: discrete.sum()])
        tables = [(values, counts / len(points)) for values, counts in counted]
        mean = points.mean(0)
        points -= mean
        scale = np.sqrt(np.einsum("ij,ij->j", points, points) / len(points))
        scale[scale == 0] = 1
        points /= scale
        if len(order) ** 2 <= MAX_PAIRS_PER_DRAW * len(points):
            return cls(order, tables, mean, scale, FullCorrelations.fit(points))
        return cls(order, tables, mean, scale, LeadingDirections.fit(points, len(tables)))

    def sample(self, generator: np.random.Generator, count: int) -> np.ndarray:
        given = len(self.tables)
        points = np.tile(self.mean, (count, 1))
        for column, (values, chances) in enumerate(self.tables):
            points[:, column] = generator.choice(values, count, p=chances)
        white = self._whitened(points)
        white[:, given:] = generator.standard_normal(white[:, given:].shape)
        standard = self.correlations.correlated(white)
        points[:, given:] = (self.mean + self.scale * standard)[:, given:]
        return points[:, np.argsort(self.order)]

    def logdensity(self, points: np.ndarray) -> np.ndarray:
        given, points = len(self.tables), points[:, self.order].astype(float)
        total = -np.square(self._whitened(points)[:, given:]).sum(1) / 2
        total -= np.log(np.sqrt(2 * np.pi) * self.scale[given:]).sum()
        total -= self.correlations.log_determinant(given)
        for column, (values, chances) in zip(points.T, self.tables, strict=False):
            index = np.searchsorted(values[:-1], column)
            total += np.where(values[index] == column, np.log(chances[index]), -np.inf)
        return total

    def _whitened(self, points: np.ndarray) -> np.ndarray:
        return self.correlations.whitened((points - self.mean) / self.scale)

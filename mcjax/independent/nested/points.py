"""Weighted points in the free coordinates, with the prior and the likelihood at each."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from mcjax.independent.weights import exponentiate, resample
from mcjax.storage.codec import stored


@stored("position", "log_prior", "log_likelihood", "log_weight")
class Points(NamedTuple):
    """Arrays with a leading axis of points, in float64.

    Attributes:
        log_prior: includes the Jacobian of the map from the free coordinates.
        log_weight: the log of the mass that a point stands for.
    """

    position: np.ndarray
    log_prior: np.ndarray
    log_likelihood: np.ndarray
    log_weight: np.ndarray

    @classmethod
    def joined(cls, parts: Iterable["Points"]) -> "Points":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @classmethod
    def none(cls, size: int = 0) -> "Points":
        return cls(np.zeros((0, size)), *np.zeros((3, 0)))

    @property
    def num_points(self) -> int:
        return len(self.position)

    @property
    def log_total(self) -> float:
        if not self.num_points:
            return -math.inf
        weights, log_scale = exponentiate(self.log_weight)
        return log_scale + math.log(weights.sum() or 1)

    @property
    def shares(self) -> np.ndarray:
        """The weights, scaled to sum to one."""
        return np.exp(self.log_weight - self.log_total)

    @property
    def ess(self) -> float:
        return float(1 / np.square(self.shares).sum()) if self.log_total > -math.inf else 0.0

    def take(self, index: Any) -> "Points":
        return Points(*(x[index] for x in self))

    def weighted(self, log_weight: Any) -> "Points":
        return self._replace(log_weight=np.zeros(self.num_points) + log_weight)

    def scaled_to(self, log_total: float) -> "Points":
        return self.weighted(self.log_weight + (log_total - self.log_total))

    def resampled(self, count: int, generator: Any, log_boost: Any = 0.0) -> "Points":
        """`count` points in random order, which stand for the same masses.

        Each is chosen in proportion to its weight times its boost, and weighs that much less.
        """
        log_boost = np.broadcast_to(log_boost, self.num_points)
        chances, log_scale = exponentiate(self.log_weight + log_boost)
        chosen = generator.permutation(resample(chances, count, generator))
        log_mean = log_scale + math.log(chances.sum() / count)
        return self.take(chosen).weighted(log_mean - log_boost[chosen])

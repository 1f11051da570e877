"""The distribution that the draws of one scalar define, with or without weights."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mcjax.diagnostics.independent import warn_unless_chains
from mcjax.diagnostics.quantities import as_draws, as_real_array
from mcjax.errors import ArgumentError

# An even grid of levels has at least this many, so that a few weighted draws are resolved.
MIN_LEVELS = 1000


class Empirical(NamedTuple):
    """Distinct values and their probabilities.

    Attributes:
        values: in increasing order; a single NaN if any draw is not finite.
        cdf: the probability below the first value (0), then at or below each value.
        num_draws: how many draws have any weight.
        size: how many independent draws of equal weight they are worth.
        is_discrete: whether the values are integers that repeat, or have an integer dtype.
    """

    values: np.ndarray
    cdf: np.ndarray
    num_draws: int
    size: float
    is_discrete: bool

    @classmethod
    def of(cls, draws: np.ndarray, weights: np.ndarray | None) -> "Empirical":
        """From flat draws, and their positive weights if they have any."""
        if not np.isfinite(draws).all():
            return cls(np.array([np.nan]), np.array([0, np.nan]), 1, 1, False)
        values, inverse = np.unique(draws.astype(float), return_inverse=True)
        masses = np.bincount(inverse, weights).astype(float)
        # Every float from 2**53 on is a whole number, which says nothing about the quantity.
        is_whole = np.all((values == np.floor(values)) & (abs(values) < 2**53))
        is_discrete = draws.dtype.kind in "biu" or bool(is_whole and len(values) < len(draws))
        # A continuous draw that repeats, as after a rejection, is one draw of more weight.
        units = weights if is_discrete else masses
        size = len(draws) if units is None else units.sum() ** 2 / (units**2).sum()
        cdf = np.append(0, masses.cumsum())
        return cls(values, cdf / cdf[-1], len(draws), size, is_discrete)

    def quantile(self, levels: Any) -> np.ndarray:
        """The least value at which the CDF reaches each level, up to rounding."""
        return self.values[np.searchsorted(self.cdf[1:-1], levels * (1 - 1e-12))]

    def spread_quantile(self, levels: np.ndarray) -> np.ndarray:
        """Quantiles once each value's mass is spread around it, so that there is a density."""
        if not self.is_discrete:
            # Going by way of ranks keeps the slopes from overflowing for huge values.
            ranks, middles = np.arange(len(self.values)), (self.cdf[:-1] + self.cdf[1:]) / 2
            return np.interp(np.interp(levels, middles, ranks), ranks, self.values)
        index = np.searchsorted(self.cdf[1:-1], levels)
        return self.values[index] - 0.5 + (levels - self.cdf[index]) / np.diff(self.cdf)[index]

    def even_levels(self) -> np.ndarray:
        """Levels whose quantiles stand for the draws with equal weights."""
        count = self.num_draws * math.ceil(MIN_LEVELS / self.num_draws)
        return (np.arange(count) + 0.5) / count


def marginals(draws: Any, weights: Any) -> tuple[Iterator[Empirical], tuple[int, ...]]:
    """The distribution of each scalar in draws `(chain, draw, ...)`, and the shape `(...)`."""
    draws = as_draws(draws)
    if not draws.size:
        raise ArgumentError(f"draws has shape {draws.shape}. Pass draws of at least one scalar.")
    columns = draws.reshape(math.prod(draws.shape[:2]), -1).T
    kept: Any = slice(None)
    if weights is not None:
        weights = _as_weights(weights, draws.shape)
        kept = weights > 0
        weights = weights[kept]
    warn_unless_chains(draws)
    return (Empirical.of(column[kept], weights) for column in columns), draws.shape[2:]


def _as_weights(weights: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = np.atleast_2d(as_real_array("weights", weights)).astype(float)
    if array.shape != shape[:2]:
        raise ArgumentError(
            f"weights has shape {np.shape(weights)}, but the draws are {shape[0]} chains of "
            f"{shape[1]}. Pass one weight for each; for draws (sample, ...), pass draws[None]."
        )
    if not (array.min() >= 0 and 0 < array.max() < np.inf):
        raise ArgumentError(
            "weights must be finite, none negative and not all zero. "
            "From log weights, pass np.exp(log_weights - log_weights.max())."
        )
    return array.ravel() / array.max()

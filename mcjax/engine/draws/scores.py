"""Fixed stand-ins for the ranks and quantiles that streaming draws cannot have."""

from typing import Any, NamedTuple

import numpy as np

from mcjax.storage.codec import stored

# The functions of a draw that are summed. The first two stand for its rank and its folded rank,
# the next two say whether it is in a tail, and the last two give its mean and variance.
BULK, FOLDED, LOW, HIGH, LINEAR, SQUARE = range(NUM_FEATURES := 6)
# Histograms span scores up to this size, which is millions of units from the anchor.
MAX_SCORE = 16.0


@stored("anchor", "unit", "low", "median", "high", "spread")
class Scorer(NamedTuple):
    """Scores a value as asinh((value - anchor) / unit), for each of k scalars.

    That tames heavy tails as ranks do. With the anchor where the draws are densest, equal bins
    of the score resolve every quantile, even of a scalar that spans orders of magnitude.

    Attributes:
        low: about the 5% quantile; `median` and `high` are about the 50% and the 95% ones.
        spread: about the standard deviation.
    """

    anchor: np.ndarray
    unit: np.ndarray
    low: np.ndarray
    median: np.ndarray
    high: np.ndarray
    spread: np.ndarray

    @classmethod
    def fit(cls, values: np.ndarray) -> "Scorer":
        """From a sample `(..., k)`. A rough fit costs resolution, and biases no mean."""
        points = values.reshape(-1, values.shape[-1]).astype(float)
        points[~np.isfinite(points)] = 0
        levels = [[0.01, 0.35, 0.9], [0.05, 0.5, 0.95], [0.1, 0.65, 0.99]]
        below, (low, median, high), above = np.quantile(points, levels, axis=0)
        with np.errstate(all="ignore"):
            spread = np.abs(points - median).mean(0)
        spread = np.where(spread > 0, spread, np.where(median == 0, 1.0, np.abs(median)))
        gaps = np.where(above > below, above - below, np.inf)
        anchor = np.choose(gaps.argmin(0), (low, median, high))
        unit = np.clip(gaps.min(0), 1e-4 * spread, spread)
        return cls(anchor, unit, low, median, high, spread)

    def rows(self) -> np.ndarray:
        """The fields and `middle` in one array `(row, k)`, which is what `features_of` needs."""
        return np.array([*self, self.middle])

    def quantile(self, counts: np.ndarray, prob: float) -> np.ndarray:
        """Interpolate in counts `(k, bin)`. It is NaN where it falls off the histogram's ends."""
        rows, num_bins, ends = np.arange(len(counts)), counts.shape[1], counts.cumsum(1)
        rank = prob * ends[:, -1]
        holder = (ends >= rank[:, None]).argmax(1)
        place = holder + 1 - (ends[rows, holder] - rank) / counts[rows, holder]
        score = (2 * place / num_bins - 1) * MAX_SCORE + self.middle
        is_inside = (holder > 0) & (holder < num_bins - 1)
        return np.where(is_inside, self.anchor + self.unit * np.sinh(score), np.nan)

    @property
    def middle(self) -> np.ndarray:
        """The score of the median."""
        return np.arcsinh((self.median - self.anchor) / self.unit)


def features_of(values: Any, scorer_rows: Any, xp: Any) -> tuple[Any, Any]:
    """The float32 features `(feature, ...)` of `values`, and `LINEAR` in full precision too.

    They are centred, so that their sums keep their digits. `xp` is `numpy` or `jax.numpy`.
    """
    anchor, unit, low, median, high, spread, middle = scorer_rows
    bulk = xp.arcsinh(((values - anchor) / unit).astype(np.float32)) - middle.astype(np.float32)
    linear = (values - median) / spread
    rounded = linear.astype(np.float32)
    return xp.stack([bulk, abs(bulk), values <= low, values > high, rounded, rounded**2]), linear


def bins_of(bulk: Any, num_bins: int, xp: Any) -> Any:
    """The histogram's bin for each `BULK` feature. A NaN falls in the first."""
    places = (bulk + MAX_SCORE) * (num_bins / MAX_SCORE / 2)
    return xp.fmin(xp.fmax(places, 0), num_bins - 1).astype(np.int32)

"""Fixed stand-ins for the ranks and quantiles that streaming draws cannot have."""

from typing import NamedTuple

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

    def features(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The float32 features `(feature, draw, chain * k)` of values `(draw, chain, k)`.

        They are centred, so that their sums keep their digits. `LINEAR` comes in float64 too.
        """
        num_draws, num_chains, _ = values.shape
        # NumPy is several times faster along one long axis than along a short last one.
        rows = values.reshape(num_draws, -1)
        anchor, unit, low, median, high, spread, middle = np.tile([*self, self.middle], num_chains)
        features = np.empty((NUM_FEATURES, *rows.shape), np.float32)
        features[BULK] = (rows - anchor) / unit
        np.arcsinh(features[BULK], out=features[BULK])
        features[BULK] -= middle.astype(np.float32)
        np.abs(features[BULK], out=features[FOLDED])
        features[LOW], features[HIGH] = rows <= low, rows > high
        features[LINEAR] = linear = (rows - median) / spread
        np.square(features[LINEAR], out=features[SQUARE])
        return features, linear

    def bins(self, bulk: np.ndarray, num_bins: int) -> np.ndarray:
        """Where `BULK` features `(draw, chain * k)` fall in flattened counts `(k, bin)`."""
        places = (bulk + np.float32(MAX_SCORE)) * np.float32(num_bins / MAX_SCORE / 2)
        bins = np.fmin(np.fmax(places, 0), num_bins - 1).astype(np.intp)
        bins += np.resize(num_bins * np.arange(len(self.unit)), bulk.shape[1])
        return bins.ravel()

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

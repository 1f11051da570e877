"""The score of an observation that lies too far out for the draws of a fit without it.

Its predictive density is the ratio of two integrals: of the posterior with its term, and of that
without. Bridge sampling estimates the ratio from draws of both. If the two hardly overlap,
posteriors in which the term has a fractional weight are put between them, and the ratios of
neighbours multiply (Gelman and Meng 1998).
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from mcjax.engine.evidence.bridge import Bridge, bridge
from mcjax.validation.scores import COARSE, PRECISE, relative_efficiency

# Neighbours that overlap by more than this gain little from a posterior between them.
ENOUGH_OVERLAP = 0.3
# The least positive weight gives the weighted term this standard deviation in the fit without it.
FIRST_SPREAD = 2.0


@dataclass(eq=False)
class Path:
    """Posteriors that leave out a fold, but for one observation whose weight rises from 0 to 1.

    Attributes:
        terms: for each weight that has been fitted, the observation's term at `(chain, draw)`.
    """

    observation: int
    fold: np.ndarray
    terms: dict[float, np.ndarray]

    def wanted(self) -> list[float]:
        """The weights to fit next; none if the score is precise."""
        if 1 not in self.terms:
            return [1.0]
        weak = (pair for pair, link in self._links().items() if _is_weak(link, PRECISE / 2))
        return [weight for pair in weak if (weight := self._between(*pair))]

    def score(self) -> tuple[float, float, bool] | None:
        """The log predictive density, its error, and whether those are unreliable.

        It is None unless the path links 0 to 1.
        """
        links = self._links().values()
        if 1 not in self.terms or not all(np.isfinite(x.value) for x in links):
            return None
        # Neighbouring links share draws, which at most doubles the variance.
        variance = np.nansum([x.stderr**2 for x in links]) * min(len(links), 2)
        is_unreliable = any(_is_weak(x, COARSE) for x in links)
        return sum(x.value for x in links), math.sqrt(variance), is_unreliable

    def _links(self) -> dict[tuple[float, float], Bridge]:
        pairs = itertools.pairwise(sorted(self.terms))
        return {(low, high): self._link(low, high) for low, high in pairs}

    @np.errstate(all="ignore")
    def _link(self, low: float, high: float) -> Bridge:
        upper, lower = ((high - low) * self.terms[weight] for weight in (high, low))
        # The estimator takes the draws of one side to be independent.
        (efficiency,) = relative_efficiency(lower[..., None])
        return bridge(upper, lower[:, :: round(1 / efficiency)].ravel())

    def _between(self, low: float, high: float) -> float | None:
        """A gross outlier has moved the posterior far at a tiny weight, so the scale is a log."""
        if low:
            return math.sqrt(low * high)
        finite = self.terms[0][np.isfinite(self.terms[0])]
        # No weight softens a term that is -inf, so only the spread of the others can be bridged.
        if not len(finite) or high * finite.std() < FIRST_SPREAD / 2:
            return None
        return float(min(FIRST_SPREAD / finite.std(), high / 2))


def _is_weak(link: Bridge, tolerance: float) -> bool:
    return link.overlap < ENOUGH_OVERLAP and not link.stderr <= tolerance

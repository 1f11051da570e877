"""The strategy for a small target of an awkward shape: HMC, and proposals from a fitted mixture."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mcjax.geometry.lanczos import Evaluate
from mcjax.geometry.points import as_rows
from mcjax.kernels.t_mixture import TMixture
from mcjax.kernels.tuners.base import Forecast
from mcjax.kernels.tuners.fitted import best_mixture
from mcjax.kernels.tuners.strategy import Strategy, UnsuitedError
from mcjax.state import Transitions

# In more dimensions than this, independent proposals are seldom accepted.
MAX_MIXTURE_SIZE = 12
MAX_COMPONENTS = 8
# The fits of one warm-up take about as long as this much work does.
FIT_WORK = 1e9
# Each fit takes the chains further along an arm, so warm-up goes on until one has had so many
# points.
ENOUGH_POINTS = 2000


@dataclass
class MixtureStrategy(Strategy):
    """Refits the mixture to each window.

    Attributes:
        num_fitted: the points in the largest of those.
    """

    name = "HMC with proposals from a fitted mixture"

    num_fitted: int = 0

    @property
    def needs_refit(self) -> bool:
        return self.num_fitted < ENOUGH_POINTS

    def price(self, incumbent: Strategy, forecast: Forecast) -> float:
        return FIT_WORK

    def take_over(
        self, incumbent: Strategy, window: Transitions, healthy: np.ndarray, forecast: Forecast
    ) -> None:
        if (proposal := _fitted(window.position[:, healthy])) is None:
            raise UnsuitedError("the chains' points allowed no fit")
        self._set(proposal=proposal)
        self._forget_failures()

    def refit(self, window: Transitions, healthy: np.ndarray, evaluate: Evaluate | None) -> float:
        points = window.position[:, healthy]
        if points[..., 0].size >= self.num_fitted and (proposal := _fitted(points)):
            self.num_fitted = points[..., 0].size
            self._set(proposal=proposal)
        return super().refit(window, healthy, evaluate)


def _fitted(points: np.ndarray) -> TMixture | None:
    """The proposal for `(draw, chain, size)` points; None if they allow no fit."""
    rows = as_rows(points).astype(float)
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        centre, factor = rows.mean(0), np.linalg.cholesky(np.atleast_2d(np.cov(rows.T)))
        whitened = (points - centre) @ np.linalg.inv(factor).T
        mixture = best_mixture(whitened, MAX_COMPONENTS).defended().coloured(centre, factor)
        if np.isfinite(mixture.log_constants).all():
            return mixture.padded(MAX_COMPONENTS + 1, points.dtype)
    return None

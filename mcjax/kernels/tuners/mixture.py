"""The strategy for a small target of an awkward shape: HMC, and proposals from a fitted mixture."""

from dataclasses import dataclass, field

import numpy as np

from mcjax.geometry.lanczos import Evaluate
from mcjax.geometry.points import as_rows
from mcjax.geometry.unsuited import UnsuitedError
from mcjax.kernels.tuners.base import Forecast
from mcjax.kernels.tuners.mixture_fit import MixtureFit
from mcjax.kernels.tuners.strategy import Strategy
from mcjax.state import Transitions

# In more dimensions than this, independent proposals are seldom accepted.
MAX_MIXTURE_SIZE = 12
# The fits of one warm-up take about as long as this much work does.
FIT_WORK = 1e9
# Each fit takes the chains further along an arm, so warm-up goes on until it has seen so many
# points.
ENOUGH_POINTS = 2000
# Proposals join the regions that the chains have found, and the diagnosis then sees no sign of
# them. So each must have been found by this many chains, or there may well be more.
TRUSTED_FINDS = 3
# Two chains are in one region if their means differ by less than so many of their summed sds.
OVERLAP = 3.0


@dataclass
class MixtureStrategy(Strategy):
    """Refits the mixture after each window.

    Attributes:
        num_regions: in which the chains were when it took over.
    """

    name = "HMC with proposals from a fitted mixture"

    fit: MixtureFit = field(default_factory=MixtureFit)
    num_regions: int = 1

    @property
    def description(self) -> str:
        joined = f", to move between {self.num_regions} modes"
        return self.name + joined * (self.num_regions > 1)

    @property
    def needs_refit(self) -> bool:
        return self.fit.num_seen < ENOUGH_POINTS

    def price(self, incumbent: Strategy, forecast: Forecast) -> float:
        return FIT_WORK

    def take_over(
        self, incumbent: Strategy, window: Transitions, healthy: np.ndarray, forecast: Forecast
    ) -> None:
        sizes = _region_sizes(window.position[:, healthy])
        self.num_regions = len(sizes)
        if len(sizes) > 1 and sizes.min() < TRUSTED_FINDS:
            raise UnsuitedError(
                "few chains reached one of several regions, so others may be unseen", is_final=False
            )
        if not self._fit(window, healthy):
            raise UnsuitedError("the chains' points allowed no fit", is_final=False)
        self._forget_failures()

    def refit(self, window: Transitions, healthy: np.ndarray, evaluate: Evaluate | None) -> float:
        self._fit(window, healthy)
        return super().refit(window, healthy, evaluate)

    def _fit(self, window: Transitions, healthy: np.ndarray) -> bool:
        if proposal := self.fit.with_points(as_rows(window.position[:, healthy])):
            self._set(proposal=proposal)
        return proposal is not None


def _region_sizes(position: np.ndarray) -> np.ndarray:
    """How many of a window's chains are in each of the regions that they have found."""
    mean, sd = position.mean(0), position.std(0)
    is_near = (abs(mean - mean[:, None]) <= OVERLAP * (sd + sd[:, None])).all(-1)
    for _ in range(len(mean).bit_length()):
        is_near = is_near @ is_near
    return np.unique(is_near.argmax(1), return_counts=True)[1]

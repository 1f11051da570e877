"""The strategy for a small target that is curved or has a funnel: HMC under a transport map."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mcjax.geometry.lanczos import Evaluate
from mcjax.geometry.transport import TransportMap
from mcjax.geometry.transport_search import find_map, refit_map
from mcjax.geometry.unsuited import UnsuitedError
from mcjax.kernels.tuners.base import Forecast
from mcjax.kernels.tuners.strategy import Strategy
from mcjax.state import Transitions

# A fit needs so many points in all, and so many for each coordinate.
MIN_POINTS, POINTS_PER_COORDINATE = 128, 2.5
# The fits of one warm-up take as long as this much work times the dimension cubed.
FIT_WORK = 1500
# The mass beyond the box lies several standard deviations out, so even a short run may miss little.
MAX_TOLERANCE = 0.0075
# Refitting ends as if sampling made at least so many draws.
MIN_SAMPLED = 2000
# A map removes most of the widening that long trajectories are for. Funnels gain a third by these.
TRANSPORTED_MULTIPLES = 1, 1, 1, 2


@dataclass
class TransportStrategy(Strategy):
    """A refit keeps the map's conditioners. Only slow mixing adds to them.

    Attributes:
        tolerance: the share of points that may fall outside the map's box. Chains go deeper into a
            neck with each refit, and warm-up must follow them.
        is_tentative: the map is new, or the chains have just outgrown its box.
        is_last_fit: its next window will be half as long as all of sampling.
    """

    name = "a transport map"

    tolerance: float = 1.0
    is_tentative: bool = False
    is_last_fit: bool = False

    @property
    def needs_refit(self) -> bool:
        return self.is_tentative

    @property
    def _multiples(self) -> tuple[int, ...]:
        return TRANSPORTED_MULTIPLES

    def price(self, incumbent: Strategy, forecast: Forecast) -> float:
        size = forecast.model.layout.size
        return FIT_WORK * size**3 if forecast.num_points >= _fewest_points(size) else math.inf

    def take_over(
        self, incumbent: Strategy, window: Transitions, healthy: np.ndarray, forecast: Forecast
    ) -> None:
        if not (found := _fitted(find_map, None, window.chains(healthy))):
            raise UnsuitedError("none made the posterior much closer to normal", is_final=False)
        self.tolerance = min(forecast.error, MAX_TOLERANCE)
        self._begin_with(found, window, healthy, forecast)

    def refit(self, window: Transitions, healthy: np.ndarray, evaluate: Evaluate | None) -> float:
        pooled = window.chains(healthy)
        is_outgrown = self.transport.is_outside(pooled.position).mean() > self.tolerance
        self.is_tentative = bool(is_outgrown) and not self.is_last_fit
        refitted = _fitted(refit_map, self.transport, pooled) or self.transport
        return self._adopt_map(refitted, window, healthy)

    def choose_moves(self, window: Transitions, healthy: np.ndarray, forecast: Forecast) -> bool:
        has_changed = super().choose_moves(window, healthy, forecast)
        sampled = max(forecast.draws, MIN_SAMPLED) * forecast.autocorrelation_time
        self.is_last_fit = forecast.is_mixing and 4 * forecast.length * len(healthy) > sampled
        may_grow = forecast.is_slow and forecast.can_refit and not self.is_searching
        if may_grow and (found := _fitted(find_map, self.transport, window.chains(healthy))):
            self._begin_with(found, window, healthy, forecast)
            return True
        return has_changed

    def _begin_with(
        self, new: TransportMap, window: Transitions, healthy: np.ndarray, forecast: Forecast
    ) -> None:
        # The program changes anyway, so any failure at all is reason enough for delayed rejection.
        # Without that, funnels and `gp_poisson` take two to four times the gradients.
        may_retry = self.retries.allowed and not forecast.in_lockstep
        retries = self.retries.active or (may_retry and bool(self.mixture.failed.any()))
        self._adopt_map(new, window, healthy)
        self._forget_failures()
        self.retries.active, self.is_tentative = retries, True


def _fewest_points(size: int) -> float:
    return max(MIN_POINTS, POINTS_PER_COORDINATE * size)


def _fitted(
    fit: Callable[..., TransportMap | None], current: TransportMap | None, window: Transitions
) -> TransportMap | None:
    size, dtype = window.position.shape[-1], window.position.dtype
    if window.logdensity.size >= _fewest_points(size):
        # Chains that are stuck or have run away leave points that nothing can be fitted to.
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            found = fit(current, window)
            return found and TransportMap(found[0], *(x.astype(dtype) for x in found[1:]))
    return None

"""The tuner of HMC on a small target, which may fit a transport map as well as a metric."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mcjax.geometry.lanczos import Evaluate
from mcjax.geometry.transport import TransportMap
from mcjax.geometry.transport_search import find_map, in_reference, refit_map
from mcjax.kernels.tuners.base import Forecast
from mcjax.kernels.tuners.step_mixture import StepMixture
from mcjax.kernels.tuners.trajectory import TrajectoryTuner
from mcjax.state import Transitions

# A fit needs so many points in all, and so many for each coordinate.
MIN_POINTS, POINTS_PER_COORDINATE = 128, 2.5
# Chains are slow if they do not mix in this many transitions.
MIXING_WINDOW = 32
# Sampling must promise this much work to repay a second program. Compiling takes several times
# more, but a target that needs a map is far slower in its tails than the forecast knows.
PROGRAM_WORK = 5e8
# Fitting a map takes as long as sampling does for this much work times the dimension cubed.
FIT_WORK = 500
# The mass beyond the box lies several standard deviations out, so even a short run may miss little.
MAX_TOLERANCE = 0.0075
# A map removes most of the widening that long trajectories are for. Funnels gain a third by these.
TRANSPORTED_MULTIPLES = 1, 1, 1, 2


@dataclass
class TransportTuner(TrajectoryTuner):
    """Looks for a map only where that may repay compiling a second program.

    That is when delayed rejection needs one anyway, the run will be long, or the chains mix slowly.
    Only slow mixing adds conditioners to a map. Otherwise a refit keeps those that it has.

    Attributes:
        tolerance: the share of points that may fall outside the map's box. Chains go deeper into a
            neck with each refit, and warm-up must follow them.
        is_tentative: the map is new, or the chains have just outgrown its box.
    """

    may_transport: bool = False
    tolerance: float = 1.0
    is_tentative: bool = False

    @property
    def transport(self) -> TransportMap | None:
        return self.current.extra.transport

    @property
    def needs_refit(self) -> bool:
        return self.is_tentative

    @property
    def _multiples(self) -> tuple[int, ...]:
        return TRANSPORTED_MULTIPLES if self.transport else super()._multiples

    def refit(self, window: Transitions, healthy: np.ndarray, evaluate: Evaluate | None) -> float:
        if self.transport is None:
            return super().refit(window, healthy, evaluate)
        pooled = window.chains(healthy)
        self.is_tentative = bool(self.transport.is_outside(pooled.position).mean() > self.tolerance)
        return self._adopt(self._fitted(refit_map, pooled) or self.transport, window, healthy)

    def choose_moves(self, window: Transitions, healthy: np.ndarray, forecast: Forecast) -> bool:
        changed = super().choose_moves(window, healthy, forecast)
        if self.is_searching or not (self.may_transport and forecast.can_refit):
            return changed
        is_slow = len(window.position) >= MIXING_WINDOW and not forecast.is_mixing
        work = forecast.work(window.evaluations / window.logdensity.size)
        is_long = work > PROGRAM_WORK + FIT_WORK * window.position.shape[-1] ** 3
        may_pay = is_slow or (not self.transport and (changed or is_long))
        if not (may_pay and (found := self._fitted(find_map, window.chains(healthy)))):
            return changed
        # The program changes anyway, so any failure at all is reason enough for delayed rejection.
        # Without that, funnels and `gp_poisson` take two to four times the gradients.
        if self.retries.allowed and self.mixture.failed.any() and not forecast.in_lockstep:
            self.retries.active = True
        self._adopt(found, window, healthy)
        self.mixture, self.is_tentative = StepMixture(), True
        self.tolerance = min(forecast.error, MAX_TOLERANCE)
        return True

    def keep_moves(self) -> None:
        super().keep_moves()
        self.may_transport = False

    def _fitted(
        self, fit: Callable[..., TransportMap | None], window: Transitions
    ) -> TransportMap | None:
        size, dtype = window.position.shape[-1], window.position.dtype
        if window.logdensity.size >= max(MIN_POINTS, POINTS_PER_COORDINATE * size):
            # Chains that are stuck or have run away leave points that nothing can be fitted to.
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                found = fit(self.transport, window)
                return found and TransportMap(found[0], *(x.astype(dtype) for x in found[1:]))
        return None

    def _adopt(self, new: TransportMap, window: Transitions, healthy: np.ndarray) -> float:
        """Take a new map, and refit the metric in its reference coordinates."""

        def seen_through(transport: TransportMap | None) -> Transitions:
            position, gradient = in_reference(transport, window.position, window.gradient)
            return window._replace(position=position, gradient=gradient)

        before, after = seen_through(self.transport), seen_through(new)
        self.current = self.current._replace(extra=self.current.extra._replace(transport=new))
        return self._refit_metric(before, after, healthy)

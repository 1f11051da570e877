"""The tuner of the default kernel, which may also warp the target before it whitens it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mcjax.adaptation import health
from mcjax.adaptation.hubs import find_warp, refit_warp
from mcjax.adaptation.ladder import Ladder
from mcjax.adaptation.points import POINTS_PER_COORDINATE
from mcjax.adaptation.record import Record
from mcjax.adaptation.retries import Retries
from mcjax.adaptation.trajectory import TrajectoryTuner
from mcjax.adaptation.tuner import Outlook, Tuner, first_guess, tuner_for
from mcjax.kernels.base import State
from mcjax.kernels.hmc import HMC
from mcjax.kernels.metric import MAX_DENSE_SIZE
from mcjax.kernels.warp import Warp
from mcjax.target.layout import Layout

# A fit needs this many points, however few the coordinates.
MIN_POINTS = 128
# Chains are slow if they do not mix in this many transitions.
MIXING_WINDOW = 32
# The mass beyond a box lies several standard deviations out, so even a short run can spare little.
MAX_TOLERANCE = 0.0075
# A warp has taken out most of the widening that long trajectories are for.
WARPED_MIX = 1, 1, 1, 2


@dataclass
class WarpTuner(TrajectoryTuner):
    """Seeks a warp only where it may repay the program that it needs.

    That is when retries need one anyway, the run will be long, or the chains are slow to mix.
    Only the last can add hubs to a warp; otherwise refits keep those that it has.

    Attributes:
        tolerance: the share of points that may fall outside the box of a warp that holds. Chains
            go deeper into a neck with each refit, and warm-up must follow them.
        is_tentative: the warp is new, or the chains have just outgrown its box.
    """

    may_warp: bool = False
    tolerance: float = 1.0
    is_tentative: bool = False

    @property
    def warp(self) -> Warp | None:
        return self.current.extra.warp

    @property
    def settled(self) -> bool:
        return not self.is_tentative

    @property
    def _multiples(self) -> tuple[int, ...]:
        return WARPED_MIX if self.warp else super()._multiples

    def refit(self, window: Record, pool: np.ndarray) -> float:
        if self.warp is None:
            return super().refit(window, pool)
        pooled = window.chains(pool)
        self.is_tentative = bool(self.warp.is_outside(pooled.position).mean() > self.tolerance)
        return self._rewarp(self._fitted(refit_warp, pooled) or self.warp, window, pool)

    def review(self, window: Record, pool: np.ndarray, outlook: Outlook) -> bool:
        changed = super().review(window, pool, outlook)
        if not (self.may_warp and outlook.can_refit):
            return changed
        is_slow = len(window.position) >= MIXING_WINDOW and not health.is_mixing(window)
        is_sought = is_slow or (not self.warp and (changed or outlook.is_long))
        if is_sought and (warp := self._fitted(find_warp, window.chains(pool))):
            self._review_retries(outlook, is_cheap=True)
            self._rewarp(warp, window, pool)
            self.ladder, self.tolerance = Ladder(), min(outlook.error, MAX_TOLERANCE)
            self.is_tentative = True
            return True
        return changed

    def become_part(self) -> None:
        super().become_part()
        self.may_warp = False

    def _fitted(self, fit: Callable[..., Warp | None], window: Record) -> Warp | None:
        size, dtype = window.position.shape[-1], window.position.dtype
        if window.logdensity.size >= max(MIN_POINTS, POINTS_PER_COORDINATE * size):
            # Chains that are stuck or have run away leave points that nothing can be fitted to.
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                warp = fit(self.warp, window)
                return warp and Warp(warp.hubs, *(x.astype(dtype) for x in warp[1:]))
        return None

    def _rewarp(self, warp: Warp | None, window: Record, pool: np.ndarray) -> float:
        before, after = _straightened(self.warp, window), _straightened(warp, window)
        self.current = self.current._replace(extra=self.current.extra._replace(warp=warp))
        return self._refit(before, after, pool)


def _straightened(warp: Warp | None, window: Record) -> Record:
    if warp is None:
        return window
    with np.errstate(all="ignore"):
        return Record(*warp.straighten(State(*window[:3]))[:3], window.info)


@tuner_for.register
def _(kernel: HMC, layout: Layout, state: State) -> Tuner:
    guess = first_guess(kernel, layout, state)
    if kernel.num_steps is not None:
        return Tuner(*guess)
    may_warp = kernel.fits_metric and 1 < layout.size <= MAX_DENSE_SIZE
    retries, exact = Retries(allowed=kernel.step_size is None), kernel.exact_acceptance
    exact = exact if kernel.fits_metric else None
    return WarpTuner(*guess, retries=retries, exact_acceptance=exact, may_warp=may_warp)

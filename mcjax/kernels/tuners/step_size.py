"""Move step sizes toward a target acceptance rate."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

# Chains that are still looking for the bulk of the mass do better with bolder steps, which save
# `garch` and `gaussian` an eighth of their gradients.
MAX_SEARCH_ACCEPTANCE = 0.65
# Shared updates are averaged over about this many chunks.
MAX_MEMORY = 8


@dataclass
class StepSizeAdapter:
    """One step size for each chain, searched for separately at first, and then shared.

    Attributes:
        updates: shared updates since the kernel last changed; None until they are shared.
    """

    target: float
    value: np.ndarray
    updates: int | None = None

    def update(self, acceptance: np.ndarray, healthy: np.ndarray) -> None:
        """Learn from `(draw, chain)` acceptance rates. NaN marks a transition to ignore."""
        counted = ~np.isnan(acceptance)
        total = np.where(counted, acceptance, 0.0)
        if self.updates is None:
            self._search(total.mean(0))
        elif count := counted[:, healthy].sum():
            self._refine(total[:, healthy].sum() / count)

    def share(self, healthy: np.ndarray) -> None:
        """Give all chains one step size from now on."""
        self.value = np.full_like(self.value, np.median(self.value[healthy]))
        self.updates = 0

    def restart(self, value: float) -> None:
        """Search again from this step size, as the kernel has changed altogether."""
        self.value, self.updates = np.full_like(self.value, value), None

    def rescale(self, factor: np.ndarray, healthy: np.ndarray) -> None:
        """Follow a change of metric, by a factor for each chain."""
        factor = np.where(np.isfinite(factor) & (factor > 0), factor, 1.0)
        if self.updates is not None:
            factor, self.updates = np.median(factor[healthy]), 0
        self._scale(factor)

    def _search(self, rate: np.ndarray) -> None:
        target = min(self.target, MAX_SEARCH_ACCEPTANCE)
        self._scale(np.exp((rate - target) / max(target, 1 - target)))

    def _refine(self, rate: float) -> None:
        # For a Gaussian, the normal quantile of half the acceptance rate is a power of the step
        # size, the second for HMC. This is a Newton step on that law, damped as the trials add up.
        assert self.updates is not None
        quantile = NormalDist().inv_cdf
        error = np.log(quantile(self.target / 2) / quantile(np.clip(rate, 1e-3, 0.999) / 2)) / 2
        self.updates += 1
        self._scale(np.exp(np.clip(error, -1, 0.5) / min(self.updates, MAX_MEMORY)))

    def _scale(self, factor: np.ndarray | float) -> None:
        self.value = np.clip(self.value * factor, 1e-18, 1e18)

"""The tuner of HMC, which also sets how long trajectories are and how fine their steps."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcjax.adaptation.ladder import Ladder, missing_proof, step_level
from mcjax.adaptation.preconditioner import lightened, widest_spread
from mcjax.adaptation.record import Record
from mcjax.adaptation.retries import Retries
from mcjax.adaptation.tuner import Outlook, Tuner
from mcjax.kernels.base import Tuning
from mcjax.kernels.hmc import SCHEDULE_SIZE

# A quarter of a period takes a Gaussian to an independent point.
TIME_PER_SPREAD = np.pi / 2
# Trajectory times vary by this share either way, and steps down by this share.
TIME_JITTER, STEP_JITTER = 0.5, 0.25
# A step that is exact for a Gaussian covers a quarter period at this size, less its mean jitter.
MAX_EXACT_STEP = 2.35
# Until the chains have arrived, several short trajectories and a refit buy more than a long one.
SEARCH_STEPS = 4, 12
MAX_STEPS, MAX_FINE_STEPS, MAX_RETRY_STEPS = 512, 8192, 2**15
# Trajectories are shortened until no more than this share ends outside the support. Chains
# that have had to shorten them this far are beside a wall.
MAX_OUTSIDE, WALLED_REACH = 0.3, 0.9
# Divergences matter from this rate, or at any rate if the chains took this long to mix: they
# have then seen too few independent points for a low rate to mean much.
WARY_RATE, SLOW_WINDOW = 0.005, 40
# Where the target narrows greatly one way it widens another, far beyond its standard deviation.
# Short trajectories would only diffuse there, so their times take these multiples in turn.
LONG_MIX = 1, 2, 1, 4

_TIMES = 1 + TIME_JITTER * (2 * ((np.arange(SCHEDULE_SIZE) * 0.7548776662 + 0.5) % 1) - 1)
_STEPS = 1 - STEP_JITTER * (np.arange(SCHEDULE_SIZE) * 0.5698402910 % 1)


@dataclass
class TrajectoryTuner(Tuner):
    """Sizes trajectories for the slowest direction.

    Attributes:
        spread: the widest whitened standard deviation.
        reach: the share of the full trajectory time that the walls of the support allow.
        exact_acceptance: if given, steps are exact for a standard normal from when they are
            shared, and aim at this rate. That pays only under a fitted metric.
    """

    spread: float = 1.0
    reach: float = 1.0
    ladder: Ladder = field(default_factory=Ladder)
    retries: Retries = field(default_factory=Retries)
    exact_acceptance: float | None = None

    @property
    def tuning(self) -> Tuning:
        tuning = super().tuning
        step, dtype = float(np.median(tuning.step_size)), tuning.step_size.dtype
        length = self._time / self._covered(step)
        if not self.shared:
            length = np.clip(length, *SEARCH_STEPS)
        scale = np.ones(SCHEDULE_SIZE)
        if self.step_size is not None:
            counts = self.ladder.counts() if self.has_levels else [SCHEDULE_SIZE]
            scale = _STEPS * np.repeat(0.5 ** np.arange(len(counts)), counts)
        length = length * np.tile(self._multiples, SCHEDULE_SIZE // len(self._multiples))
        times = np.minimum(length, MAX_STEPS) * self._covered(step) * _TIMES
        # Chains that have run away can leave a spread of NaN, which `fmax` makes one step.
        num_steps = np.fmax(np.rint(times / self._covered(step * scale)), 1).clip(1, MAX_FINE_STEPS)
        schedule = tuning.extra._replace(
            num_steps=num_steps.astype(np.int32),
            step_scale=scale.astype(dtype),
            curvature=np.asarray(self._is_gaussian_exact, dtype),
        )
        if self.retries.active:
            schedule = schedule._replace(max_halvings=np.int32(self._max_halvings))
        return tuning._replace(extra=schedule)

    @property
    def has_levels(self) -> bool:
        """Whether the schedule draws the ladder's levels."""
        return self.shared and not self.retries.active

    @property
    def wary(self) -> bool:
        tried, diverged = self.ladder.tried[0], self.ladder.diverged[0]
        is_slow = tried > SLOW_WINDOW * len(self.current.step_size)
        return self.retries.active or bool(diverged > 2 + (0 if is_slow else WARY_RATE * tried))

    @property
    def assured(self) -> bool:
        unproven = missing_proof(self.ladder.tried, self.ladder.diverged, WARY_RATE)
        return self.retries.is_decided(self.ladder) and (self.retries.active or not unproven)

    @property
    def _max_halvings(self) -> int:
        assert self.step_size is not None
        steps = np.clip(self._time / self.step_size.value[0], 1, MAX_STEPS)
        return int(np.log2(MAX_RETRY_STEPS / steps))

    @property
    def _time(self) -> float:
        return TIME_PER_SPREAD * self.spread * self.reach

    @property
    def _multiples(self) -> tuple[int, ...]:
        return LONG_MIX if self.retries.active or self.ladder.varies_widely else (1,)

    @property
    def _is_gaussian_exact(self) -> bool:
        return self.shared and self.exact_acceptance is not None

    def _covered(self, step_size: Any) -> Any:
        """The time that a step covers."""
        return 2 * np.arctan(step_size / 2) if self._is_gaussian_exact else step_size

    def adjust(self, record: Record, pool: np.ndarray) -> None:
        if not self.shared:
            return super().adjust(record, pool)
        # A smaller step does not help a trajectory that leaves the support; a shorter one does.
        info = record.info
        inside = ~info["outside"]
        self.reach = min(self.reach * np.exp(MAX_OUTSIDE - info["outside"][:, pool].mean()), 1.0)
        if self.step_size is not None:
            level = step_level(info["step_size"] / self.step_size.value)
            if self.retries.active:
                self.retries.observe(level[:, pool], self._max_halvings)
                rate = np.where(inside, (level == 0) * info["acceptance_rate"], np.nan)
            else:
                outcomes = level, info["acceptance_rate"], info["diverging"]
                self.ladder.observe(*(x[inside & pool] for x in outcomes))
                rate = np.where(inside & (level == 0), info["acceptance_rate"], np.nan)
            self.step_size.adjust(rate, pool)
            longest = MAX_EXACT_STEP * self.reach if self._is_gaussian_exact else self._time
            self.step_size.value = np.minimum(self.step_size.value, max(longest, 1e-18))

    def review(self, window: Record, pool: np.ndarray, outlook: Outlook) -> bool:
        return self._review_retries(outlook, is_cheap=False)

    def _review_retries(self, outlook: Outlook, is_cheap: bool) -> bool:
        is_walled = self.reach < WALLED_REACH
        changed = self.retries.review(self.ladder, is_walled, outlook.can_take_turns, is_cheap)
        if changed and self.retries.active and outlook.can_take_turns and self.fits_metric:
            # Chains that take turns each read the whole metric, and a program is due anyway.
            self.current = self.current._replace(metric=lightened(self.current.metric))
        return changed

    def _refit(self, before: Record, after: Record, pool: np.ndarray) -> float:
        change = super()._refit(before, after, pool)
        self.spread = widest_spread(self.current.metric, after.position[:, pool])
        if self.fits_metric:
            # A fitted metric makes every direction at least this wide, given time to mix.
            self.spread = max(self.spread, 1.0)
        if not self.retries.active:
            self.ladder.fade(0.5 / change)
        return change

    def share(self, pool: np.ndarray) -> None:
        super().share(pool)
        if self.step_size is not None:
            self.step_size.target = self.exact_acceptance or self.step_size.target

    def become_part(self) -> None:
        self.retries.allowed = False

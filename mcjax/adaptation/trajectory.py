"""The tuner of HMC, which also sets how long trajectories are and how fine their steps."""

from dataclasses import dataclass, field

import numpy as np

from mcjax.adaptation.ladder import (
    FUNNEL_RATE,
    NUM_LEVELS,
    Ladder,
    is_funnel,
    missing_proof,
    step_level,
)
from mcjax.adaptation.preconditioner import widest_spread
from mcjax.adaptation.record import Record
from mcjax.adaptation.tuner import Tuner, first_guess, tuner_for
from mcjax.kernels.base import State, Tuning
from mcjax.kernels.hmc import HMC, SCHEDULE_SIZE, Schedule
from mcjax.target.layout import Layout

# A quarter of a period takes a Gaussian to an independent point.
TIME_PER_SPREAD = np.pi / 2
# Trajectory times vary by this share either way, and steps down by this share.
TIME_JITTER, STEP_JITTER = 0.5, 0.25
# Until the chains have arrived, several short trajectories and a refit buy more than a long one.
SEARCH_STEPS = 4, 12
MAX_STEPS, MAX_FINE_STEPS = 512, 8192
# Trajectories are shortened until no more than this share ends outside the support.
MAX_OUTSIDE = 0.3
# Divergences matter from this rate, or at any rate if the chains took this long to mix: they
# have then seen too few independent points for a low rate to mean much.
WARY_RATE, SLOW_WINDOW = 0.005, 40
# Once a finer level has failed too, it takes this many divergences to tell if it is a funnel.
# Warm-up suspects one sooner than the verdict does, since a run that is too wary is only slower.
TELLING_DIVERGENCES, TELLING_RETRIES, SUSPECT_DECAY = 400, 100, 4.5
# A retry may take this many steps. Retries end if many go that far, as they do at a jump.
MAX_RETRY_STEPS, MAX_FUTILE_RETRIES = 2**15, 0.2

_TIMES = 1 + TIME_JITTER * (2 * ((np.arange(SCHEDULE_SIZE) * 0.7548776662 + 0.5) % 1) - 1)
_STEPS = 1 - STEP_JITTER * (np.arange(SCHEDULE_SIZE) * 0.5698402910 % 1)


@dataclass
class TrajectoryTuner(Tuner):
    """Sizes trajectories for the slowest direction.

    Attributes:
        spread: the widest whitened standard deviation.
        reach: the share of the full trajectory time that the walls of the support allow.
        may_retry: whether retries may replace the ladder. They cost a second compilation and
            make chains wait for each other, so they are kept for funnels.
        retries: how many trajectories were retried, and how many of those to no avail.
    """

    spread: float = 1.0
    reach: float = 1.0
    ladder: Ladder = field(default_factory=Ladder)
    may_retry: bool = False
    is_retrying: bool = False
    retries: np.ndarray = field(default_factory=lambda: np.zeros(2))

    @property
    def tuning(self) -> Tuning:
        tuning = super().tuning
        length = self._time / float(np.median(tuning.step_size))
        if not self.shared:
            length = np.clip(length, *SEARCH_STEPS)
        scale = np.ones(SCHEDULE_SIZE)
        if self.step_size is not None:
            counts = self.ladder.counts() if self.has_levels else [SCHEDULE_SIZE]
            scale = _STEPS * np.repeat(0.5 ** np.arange(len(counts)), counts)
        lengths = min(length, MAX_STEPS) * _TIMES
        if self.is_retrying:
            # A neck is costly and narrow, and chains move along it by fresh momenta. So most
            # trajectories are short, and the rest still span the widest direction.
            lengths[np.arange(SCHEDULE_SIZE) % 4 > 0] /= max(self.spread, 1)
        num_steps = np.clip(np.rint(lengths / scale), 1, MAX_FINE_STEPS)
        schedule = Schedule(num_steps.astype(np.int32), scale.astype(tuning.step_size.dtype))
        if self.is_retrying:
            schedule = schedule._replace(max_halvings=np.int32(self._max_halvings))
        return tuning._replace(extra=schedule)

    @property
    def has_levels(self) -> bool:
        """Whether the schedule draws the ladder's levels."""
        return self.shared and not self.is_retrying

    @property
    def wary(self) -> bool:
        tried, diverged = self.ladder.tried[0], self.ladder.diverged[0]
        is_slow = tried > SLOW_WINDOW * len(self.current.step_size)
        return self.is_retrying or bool(diverged > 2 + (0 if is_slow else WARY_RATE * tried))

    @property
    def assured(self) -> bool:
        tried, diverged = self.ladder.tried, self.ladder.diverged
        if self.is_retrying:
            return bool(self.retries[0] >= TELLING_RETRIES)
        is_unclear = self.may_retry and diverged[0] < TELLING_DIVERGENCES
        is_unclear &= diverged[0] < TELLING_DIVERGENCES / 3 or is_funnel(tried, diverged, 8)
        is_unclear &= self.ladder.failed[1] > FUNNEL_RATE * tried[1] / 2
        is_unclear |= self.may_retry and diverged[0] < TELLING_DIVERGENCES / 10
        return not (is_unclear or missing_proof(tried, diverged, WARY_RATE))

    @property
    def _max_halvings(self) -> int:
        assert self.step_size is not None
        steps = np.clip(self._time / self.step_size.value[0], 1, MAX_STEPS)
        return int(np.log2(MAX_RETRY_STEPS / steps))

    @property
    def _time(self) -> float:
        return TIME_PER_SPREAD * self.spread * self.reach

    def adjust(self, record: Record, pool: np.ndarray) -> None:
        if not self.shared:
            return super().adjust(record, pool)
        # A smaller step does not help a trajectory that leaves the support; a shorter one does.
        info = record.info
        inside = ~info["outside"]
        self.reach = min(self.reach * np.exp(MAX_OUTSIDE - info["outside"][:, pool].mean()), 1.0)
        if self.step_size is not None:
            level = step_level(info["step_size"] / self.step_size.value)
            if self.is_retrying:
                deepest = min(self._max_halvings, NUM_LEVELS - 1)
                self.retries += (level[:, pool] > 0).sum(), (level[:, pool] >= deepest).sum()
                rate = np.where(inside, (level == 0) * info["acceptance_rate"], np.nan)
            else:
                outcomes = level, info["acceptance_rate"], info["diverging"]
                self.ladder.observe(*(x[inside & pool] for x in outcomes))
                rate = np.where(inside & (level == 0), info["acceptance_rate"], np.nan)
            self.step_size.adjust(rate, pool)
            self.step_size.value = np.minimum(self.step_size.value, max(self._time, 1e-18))

    def refit(self, window: Record, pool: np.ndarray) -> float:
        change = super().refit(window, pool)
        self.spread = widest_spread(self.current.metric, window.position[:, pool])
        if self.fits_metric:
            # A fitted metric makes every direction at least this wide, given time to mix.
            self.spread = max(self.spread, 1.0)
        if not self.is_retrying:
            self.ladder.fade(0.5 / change)
        return change

    def review(self) -> bool:
        was_retrying = self.is_retrying
        # Beside a wall, retries would hide the divergences that reveal a spike of the density.
        is_walled = self.reach < 0.9
        if is_walled or self.retries[1] > MAX_FUTILE_RETRIES * self.retries[0] + 10:
            self.is_retrying = self.may_retry = False
        elif self.may_retry and is_funnel(self.ladder.tried, self.ladder.diverged, SUSPECT_DECAY):
            self.is_retrying = True
        return self.is_retrying != was_retrying

    def become_part(self) -> None:
        self.may_retry = False


@tuner_for.register
def _(kernel: HMC, layout: Layout, state: State) -> Tuner:
    guess = first_guess(kernel, layout, state)
    if kernel.num_steps is not None:
        return Tuner(*guess)
    return TrajectoryTuner(*guess, may_retry=kernel.step_size is None)

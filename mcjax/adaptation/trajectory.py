"""The tuner of HMC, which also sets how long trajectories are and how fine their steps."""

from dataclasses import dataclass, field

import numpy as np

from mcjax.adaptation.ladder import Ladder, missing_proof, step_level
from mcjax.adaptation.preconditioner import lightened, widest_spread
from mcjax.adaptation.record import Record
from mcjax.adaptation.retries import Retries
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
    """

    spread: float = 1.0
    reach: float = 1.0
    ladder: Ladder = field(default_factory=Ladder)
    retries: Retries = field(default_factory=Retries)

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
        if self.retries.active or self.ladder.varies_widely:
            length = length * np.resize(LONG_MIX, SCHEDULE_SIZE)
        lengths = np.minimum(length, MAX_STEPS) * _TIMES
        num_steps = np.clip(np.rint(lengths / scale), 1, MAX_FINE_STEPS)
        schedule = Schedule(num_steps.astype(np.int32), scale.astype(tuning.step_size.dtype))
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
            self.step_size.value = np.minimum(self.step_size.value, max(self._time, 1e-18))

    def refit(self, window: Record, pool: np.ndarray) -> float:
        change = super().refit(window, pool)
        self.spread = widest_spread(self.current.metric, window.position[:, pool])
        if self.fits_metric:
            # A fitted metric makes every direction at least this wide, given time to mix.
            self.spread = max(self.spread, 1.0)
        if not self.retries.active:
            self.ladder.fade(0.5 / change)
        return change

    def review(self, can_take_turns: bool) -> bool:
        changed = self.retries.review(self.ladder, self.reach < WALLED_REACH, can_take_turns)
        if changed and self.retries.active and can_take_turns and self.fits_metric:
            # Chains that take turns each read the whole metric, and a program is due anyway.
            self.current = self.current._replace(metric=lightened(self.current.metric))
        return changed

    def become_part(self) -> None:
        self.retries.allowed = False


@tuner_for.register
def _(kernel: HMC, layout: Layout, state: State) -> Tuner:
    guess = first_guess(kernel, layout, state)
    if kernel.num_steps is not None:
        return Tuner(*guess)
    return TrajectoryTuner(*guess, retries=Retries(allowed=kernel.step_size is None))

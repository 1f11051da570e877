"""The state of a run during warm-up, its limits, and what it hands to sampling."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcjax.engine.execution.plan import Plan
from mcjax.engine.warmup.restarts import Restarts
from mcjax.kernels.tuners.base import Tuner
from mcjax.state import Chains, Tuning, map_tuning
from mcjax.storage.codec import stored

STAGES = SEARCH, REFINE, POLISH, FAN_OUT = "search", "refine", "polish", "fan out"
# Where each stage ends at the latest, as a share of the whole of warm-up.
SHARES = {SEARCH: 0.3, REFINE: 0.6, POLISH: 0.85, FAN_OUT: 1.0}
# Refining goes on to this share for a fit that is new, and such a fit needs so many transitions.
REFIT_SHARE, MIN_STAGE_LENGTH = 0.8, 16
# The whole of warm-up, for each chain, if the user leaves its length open.
MAX_TRANSITIONS, MAX_GRADIENT_FREE_TRANSITIONS, MAX_EVALUATIONS = 5000, 30_000, 500_000


@dataclass
class Warming:
    """The whole state of warm-up between two windows.

    Attributes:
        num_warmup: its length, if the user gave one.
        expected_draws: about how many draws sampling will make, over all chains.
        healthy: which chains keep up with the best, and so may enter pooled statistics.
        stage_began: the number of transitions before the present stage.
        window_length: of the next window; zero if the stage has yet to choose it.
        has_forgotten_pilots: whether the superchains have been seen to forget where they began.
        evaluations: of the density, for each chain on average.
        total_evaluations: the same over all chains.
        work: their estimated cost, in additions.
        cost_per_ess: the evaluations for each effective draw in the last window of refining.
        autocorrelation_time: of the slowest coordinate in the last window.
        latest_steps: the evaluations in a transition, on average over the last few.
        is_shortened: whether the clock has cut it short.
        affordable_steps: how many evaluations `max_seconds` has been seen to allow a transition.
        num_returns: how often sampling has gone back to it.
        began: the number of transitions before the last such return. Its limits count from there.
        is_fruitless: whether the moves are still those from before that return.
        work_left: what sampling was then found to need.
    """

    chains: Chains
    tuner: Tuner
    restarts: Restarts
    num_warmup: int | None
    expected_draws: float
    healthy: np.ndarray
    stage: str = SEARCH
    stage_began: int = 0
    window_length: int = 0
    has_forgotten_pilots: bool = False
    evaluations: float = 0.0
    total_evaluations: int = 0
    work: float = 0.0
    cost_per_ess: float = math.inf
    autocorrelation_time: float = 1.0
    latest_steps: float = 1.0
    is_shortened: bool = False
    affordable_steps: float = 0.0
    num_returns: int = 0
    began: int = 0
    is_fruitless: bool = False
    work_left: float = 0.0

    @property
    def steps(self) -> float:
        """The evaluations in a transition, on average so far."""
        return max(self.evaluations / max(self.chains.iteration - self.began, 1), 1)

    @property
    def stage_length(self) -> int:
        """The transitions that the present stage has made."""
        return self.chains.iteration - self.stage_began

    def enter(self, stage: str) -> None:
        self.stage, self.stage_began, self.window_length = stage, self.chains.iteration, 0
        self.cost_per_ess = math.inf

    @property
    def notes(self) -> tuple[str, ...]:
        """What the diagnosis should say of this warm-up."""
        shortened = ("Warm-up was cut short, to leave some of max_seconds for sampling.",)
        returned = ("Sampling proved slow, so its first draws were given up for more warm-up.",)
        own = shortened * self.is_shortened + returned * bool(self.num_returns)
        return own + self.restarts.notes(self.healthy) + self.tuner.notes

    def count(self, evaluations: int, work_of_each: float) -> None:
        """Add evaluations that were made over all chains."""
        self.work += evaluations * work_of_each
        self.total_evaluations += evaluations
        self.evaluations += evaluations / self.chains.size

    def tuning_of_all(self, plan: Plan) -> Tuning:
        """The tuning of all the run's chains, each of which has its pilot's step size."""
        return map_tuning(self.tuner.tuning, lambda step_sizes: step_sizes[plan.ancestors()])

    def tuned(self, plan: Plan) -> "Tuned":
        """The outcome of a warm-up that is over."""
        was_rare = self.restarts.best_mode_was_rare(self.healthy)
        steps = max(self.steps, self.latest_steps)
        return Tuned(self.chains, self.tuning_of_all(plan), steps, self.total_evaluations, was_rare)


@stored(
    *("chains", "tuning", "steps", "evaluations"),
    best_mode_was_rare="was_lucky",
    obsolete=["coarsest_step"],
)
class Tuned(NamedTuple):
    """All that sampling needs of warm-up.

    Attributes:
        chains: where sampling begins.
        steps: about how many evaluations a transition takes.
        evaluations: all those of warm-up.
        best_mode_was_rare: whether hardly any of many starts reached the region of the chains.
    """

    chains: Chains
    tuning: Tuning
    steps: float
    evaluations: int
    best_mode_was_rare: bool = False


class Budget(NamedTuple):
    """The limits on a warm-up. If it `is_short_of_time`, each stage gets only one more window."""

    warming: Warming
    uses_gradient: bool
    is_short_of_time: bool

    def left_in_stage(self) -> int:
        is_refitting = self.warming.stage == REFINE and self.warming.tuner.needs_refit
        return self._left(REFIT_SHARE if is_refitting else SHARES[self.warming.stage])

    def allows_refit(self) -> bool:
        return self._left(REFIT_SHARE) >= MIN_STAGE_LENGTH

    def _left(self, share: float) -> int:
        """The transitions that are left until a share of warm-up is spent."""
        warming, spent = self.warming, self.warming.chains.iteration - self.warming.began
        if warming.num_warmup is not None:
            return round(share * warming.num_warmup) - spent
        most = MAX_TRANSITIONS if self.uses_gradient else MAX_GRADIENT_FREE_TRANSITIONS
        affordable = (share * MAX_EVALUATIONS - warming.evaluations) / warming.steps
        left = 0 if self.is_short_of_time else int(min(share * most - spent, affordable))
        # Every stage gets its first window, however much the stages before it spent.
        return left if warming.stage_length else max(left, MIN_STAGE_LENGTH)

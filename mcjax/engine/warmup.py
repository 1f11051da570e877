"""Warm-up: windows of short chunks, for as long as the target needs.

search   Each chain finds the bulk of the mass with its own step size. Chains left in a
         region of negligible mass restart.
refine   One step size for all. Windows double until the chains mix and the metric holds.
polish   The metric is frozen, and the rest of the tuning settles under it. A new warp leads
         back to refining.
fan out  Pilots are copied into superchains, which run until they forget where they began.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np

from mcjax.adaptation import health
from mcjax.adaptation.points import POINTS_PER_COORDINATE
from mcjax.adaptation.record import Record
from mcjax.adaptation.tuner import Outlook, Tuner
from mcjax.cores import limited_blas
from mcjax.engine.plan import step_work
from mcjax.engine.restarts import Restarts
from mcjax.engine.runner import Chains, Runner, take_tuning
from mcjax.engine.stretch import speed, stretch_length
from mcjax.kernels.base import Tuning
from mcjax.kernels.metric import MAX_DENSE_SIZE

STAGES = ("search", "refine", "polish", "fan out", "done")
# Where each stage ends at the latest, as a share of a given `num_warmup`.
SHARES = {"search": 0.3, "refine": 0.6, "polish": 0.85, "fan out": 1.0}
# Refining goes on to this share for a fit that has not held. A new one needs so many transitions.
REFIT_SHARE, MIN_REFIT_ROOM = 0.8, 16
# What the shares are of when warm-up chooses its length: transitions, and evaluations per chain.
MAX_TRANSITIONS, MAX_GRADIENT_FREE_TRANSITIONS, MAX_EVALUATIONS = 5000, 30_000, 500_000
# A gradient-free transition moves less, so its windows are this many times longer.
GRADIENT_FREE_FACTOR = 5
# Pooled draws that refining should see, as a share of those expected in sampling.
CALM_SHARE, WARY_SHARE, MIN_WARY_DRAWS = 0.02, 0.1, 1500
MAX_WANTED_DRAWS = 50_000
# A metric holds when a refit changes no scale by more than this factor.
SEARCH_HOLDS, REFINE_HOLDS = 3.0, 1.6
# A lagging chain restarts if it would need this many more windows to catch up.
PATIENCE = 20
# While the chains climb, this share of them shapes the metric.
LEADING = 0.8
# Sampling that promises this much work can repay another program. Compiling is several times more,
# but the promise is from the bulk, and a target that needs that program is far slower in its tails.
LONG_WORK = 5e8
# It must repay fitting a warp too. In that time two cores do this work times the dimension cubed.
FIT_WORK = 500
WINDOW_VALUES, WINDOW_DRAWS = 2**23, 256


@dataclass
class Warmup:
    """The whole state of warm-up between windows.

    Attributes:
        num_warmup: its length, if the user gave one.
        expected_draws: about how many draws sampling will make, over all chains.
        hurried: time is short, so each stage that is left gets one window.
        length: of the next window.
        pool: the chains that may enter pooled statistics.
        strikes: for each chain, the windows in a row that it has lagged without hope.
        evaluations: of the density, for each chain on average.
        total_evaluations: the same over all chains.
    """

    chains: Chains
    tuner: Tuner
    num_warmup: int | None
    expected_draws: float
    pool: np.ndarray
    strikes: np.ndarray
    restarts: Restarts
    stage: str = "search"
    hurried: bool = False
    length: int = 0
    stage_began: int = 0
    evaluations: float = 0.0
    total_evaluations: int = 0

    @classmethod
    def begin(
        cls,
        chains: Chains,
        tuner: Tuner,
        num_warmup: int | None,
        expected_draws: float,
        restarts: Restarts,
    ) -> "Warmup":
        pool, strikes = np.ones(len(chains), bool), np.zeros(len(chains), int)
        return cls(chains, tuner, num_warmup, expected_draws, pool, strikes, restarts)

    @property
    def done(self) -> bool:
        return self.stage == "done"

    @property
    def steps(self) -> float:
        """Evaluations in a transition, on average so far."""
        return max(self.evaluations / max(self.chains.iteration, 1), 1)

    def tuning(self, runner: Runner) -> Tuning:
        """The present tuning of `self.chains`."""
        if len(self.chains) == len(self.pool):
            return self.tuner.tuning
        return take_tuning(self.tuner.tuning, runner.plan.ancestors())

    def run_window(self, runner: Runner, tick: Callable[[], None]) -> None:
        """Run one window and decide what follows. `tick` is called after every chunk."""
        is_refitting = self.stage == "refine" and not self.tuner.settled
        room = self._room(runner, REFIT_SHARE if is_refitting else SHARES[self.stage])
        if self.stage == "fan out":
            finished = self._fan_out(runner, room, tick)
        elif room < 2:
            finished = True
        else:
            self.length = self.length or self._first_length(runner)
            # A last window that would be short is joined to the one before it.
            is_last = room < 2 * self.length
            window = self._window(runner, room if is_last else self.length, tick)
            stage = {"search": self._search, "refine": self._refine, "polish": self._polish}
            with limited_blas(1):  # or the fits' rounding would depend on the cores
                finished = stage[self.stage](window) or (is_last and self.stage == "refine")
                if self.stage != "search":
                    changed = self.tuner.review(window, self.pool, self._outlook(runner, window))
                    finished &= not changed and self.num_warmup is None
            self._restart(runner)
        if finished:
            if self.stage == "search":
                self.tuner.share(self.pool)
            self._enter(STAGES[STAGES.index(self.stage) + 1])
        elif self.stage == "polish" and not self.tuner.settled and self._can_refit(runner):
            self._enter("refine")

    def _enter(self, stage: str) -> None:
        self.stage, self.stage_began, self.length = stage, self.chains.iteration, 0

    def _search(self, window: Record) -> bool:
        shortfall = health.shortfall(window)
        self.pool = shortfall == 0
        arrived = health.has_arrived(window.chains(self.pool))
        hopeless = ~self.pool & (PATIENCE * health.climb(window) < shortfall)
        self.strikes = np.where(self.pool, 0, self.strikes + (hopeless & arrived))
        # While all chains climb, one leads by far, and its few points would make a poor metric.
        leading = shortfall <= np.quantile(shortfall, LEADING)
        change = self.tuner.refit(window, self.pool if arrived else leading)
        self.length = math.ceil(1.2 * self.length)
        return arrived and bool(self.pool.all()) and change < SEARCH_HOLDS

    def _refine(self, window: Record) -> bool:
        self.pool = health.shortfall(window) == 0
        self.strikes = np.where(self.pool, 0, self.strikes + 1)
        mixing = health.is_mixing(window)
        wanted = CALM_SHARE * self.expected_draws
        if self.tuner.wary:
            wanted = max(WARY_SHARE * self.expected_draws, MIN_WARY_DRAWS)
        change = self.tuner.refit(window, self.pool)
        seen = (self.chains.iteration - self.stage_began) * len(self.chains)
        if not mixing or change > REFINE_HOLDS or not self.tuner.settled:
            self.length *= 2
            return False
        missing = math.ceil((min(wanted, MAX_WANTED_DRAWS) - seen) / len(self.chains))
        self.length = max(min(2 * self.length, missing), self.length)
        return missing < self.length / 2

    def _polish(self, window: Record) -> bool:
        missing = self.stage_began // 5 - (self.chains.iteration - self.stage_began)
        self.length = max(missing, self.length + self.length // 2)
        return not self.tuner.wary or (missing <= 0 and self.tuner.assured)

    def _fan_out(self, runner: Runner, room: int, tick: Callable[[], None]) -> bool:
        ancestors = runner.plan.ancestors()
        if len(self.chains) < len(ancestors):
            self.chains = self.chains.take(ancestors)
        if room <= 0 or (self.num_warmup is None and runner.plan.num_superchains is None):
            return True
        spent = self.chains.iteration - self.stage_began
        tuning = self.tuning(runner)
        most = runner.hosts.follow(stretch_length(runner, self.steps, 1))
        length = min(room, max(2, spent // 2))
        for done in range(0, length, most):
            count = min(most, length - done)
            self.chains, tiles = runner.stream(
                self.chains, tuning, count, lambda _, __, record: record.evaluations
            )
            self._count(sum(map(sum, tiles)))
            tick()
        if self.num_warmup is not None or self.length:
            return self.num_warmup is None
        # One more window follows the first that shows no memory, to clear what it could not see.
        state, equal = self.chains.state, len(ancestors) - len(ancestors) % len(self.pool)
        values = np.column_stack([state.position, state.logdensity])[:equal].astype(float)
        self.length = int(health.has_forgotten(values, len(self.pool)))
        return False

    def _window(self, runner: Runner, length: int, tick: Callable[[], None]) -> Record:
        """Run `length` transitions while the tuner adjusts. Keep a bounded share of them."""
        size = sum(x.size for x in jax.tree.leaves(self.chains.state))
        fitting = max(4, min(WINDOW_VALUES // size, WINDOW_DRAWS))
        stride, kept, done = math.ceil(length / fitting), [], 0
        # Chunks are short enough for the tuner to react, and long enough to tell it something.
        chunk = max(1, min(length // 8, 8 * self._unit(runner), fitting))
        while done < length:
            count = min(chunk, length - done)
            self.chains, record = runner.advance(self.chains, self.tuner.tuning, count, self.steps)
            self.tuner.adjust(record, self.pool)
            self._count(record.evaluations)
            kept.append(record.draws(np.flatnonzero(np.arange(done, done + count) % stride == 0)))
            done += count
            tick()
        return Record.join(kept, axis=0)

    def _outlook(self, runner: Runner, window: Record) -> Outlook:
        plan, steps = runner.plan, window.evaluations / window.logdensity.size
        draws = self.expected_draws * health.slowness(window)
        work = draws * steps * step_work(runner.model, plan.tile) / plan.tile
        error = np.clip(self.expected_draws, 1, MAX_WANTED_DRAWS / WARY_SHARE) ** -0.5
        is_long = work / speed(runner) > LONG_WORK + FIT_WORK * runner.model.layout.size**3
        return Outlook(not plan.wide, is_long, float(error), self._can_refit(runner))

    def _can_refit(self, runner: Runner) -> bool:
        return self._room(runner, REFIT_SHARE) >= MIN_REFIT_ROOM

    def _first_length(self, runner: Runner) -> int:
        size = runner.model.layout.size
        is_dense = self.tuner.fits_metric and size <= MAX_DENSE_SIZE
        points = POINTS_PER_COORDINATE * size if is_dense else 0
        fewest = {"search": (4, 32), "refine": (16, 192), "polish": (8, 96)}[self.stage]
        pooled = max(fewest[1], points if self.stage != "polish" else 0)
        return self._unit(runner) * max(fewest[0], math.ceil(pooled / len(self.chains)))

    def _unit(self, runner: Runner) -> int:
        return 1 if runner.kernel.uses_gradient else GRADIENT_FREE_FACTOR

    def _room(self, runner: Runner, share: float) -> int:
        """The transitions that are left of a share of warm-up."""
        if self.num_warmup is not None:
            return round(share * self.num_warmup) - self.chains.iteration
        most = MAX_TRANSITIONS if runner.kernel.uses_gradient else MAX_GRADIENT_FREE_TRANSITIONS
        affordable = (share * MAX_EVALUATIONS - self.evaluations) / self.steps
        room = 0 if self.hurried else int(min(share * most - self.chains.iteration, affordable))
        # Every stage gets its first window, however much the ones before it spent.
        return max(room, 16) if self.chains.iteration == self.stage_began else room

    def _restart(self, runner: Runner) -> None:
        if not (lost := self.strikes >= 2).any():
            return
        has_time = self.stage == "search" and self.num_warmup is None
        if has_time and self.restarts.wants_starts(self.pool):
            self.chains = self.restarts.start_anew(self.chains, lost, runner)
            self.length = 0
        else:
            source = self.restarts.copy(lost, self.pool)
            self.chains = self.chains.take(source)
            self.tuner.copy_chains(source)
        self.strikes[lost] = 0

    def _count(self, evaluations: int) -> None:
        self.total_evaluations += evaluations
        self.evaluations += evaluations / len(self.chains)

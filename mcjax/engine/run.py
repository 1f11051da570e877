"""The host loop: warm up, then sample in stretches until the goal is met."""

import math
import time
from dataclasses import dataclass, field

import numpy as np

from mcjax.adaptation.record import Record
from mcjax.adaptation.trajectory import TrajectoryTuner
from mcjax.diagnosis import Diagnosis, Problem
from mcjax.engine import stopping
from mcjax.engine.runner import Chains, Runner
from mcjax.engine.settings import Goal, Settings
from mcjax.engine.store import VALUES, MemoryStore
from mcjax.engine.warmup import STAGES, Warmup
from mcjax.progress import Progress
from mcjax.result import Result
from mcjax.target.recorder import Recorder
from mcjax.verdict.evidence import Evidence
from mcjax.verdict.judge import Verdict, judge
from mcjax.verdict.tally import Tally

# The estimated work of one stretch, about a fifth of a second. Between stretches the host
# looks at the clock and moves the progress bar.
STRETCH_WORK = 4e8
# What a gradient, a transition and a call add to the density's own work.
GRADIENT_FACTOR, WORK_PER_COORDINATE, WORK_PER_STEP = 3, 30, 2000


class _OutOfTimeError(Exception):
    pass


@dataclass
class Run:
    """A run in progress: what it was built from, and all that has happened to it.

    Attributes:
        chains: where sampling stands; None until warm-up is done.
        look: the number of draws per chain at which the next diagnosis is due.
    """

    runner: Runner
    recorder: Recorder
    settings: Settings
    warmup: Warmup
    store: MemoryStore
    chains: Chains | None = None
    tally: Tally = field(default_factory=Tally)
    look: int = 0

    def pursue(self, goal: Goal, began: float, progress: Progress) -> Diagnosis:
        """Go on until `goal` is met or cannot be. `began` is when its clock started."""
        deadline = began + (goal.max_seconds or math.inf)
        try:
            self._warm_up(deadline, progress)
            diagnosis = self._sample(goal, deadline, progress)
        except _OutOfTimeError:
            cause = f"max_seconds={goal.max_seconds:g} ran out"
            diagnosis = self._cut_short(goal, "out_of_time", cause)
        finally:
            self.runner.close()
        return Diagnosis(diagnosis.problems, (*self.warmup.notes, *diagnosis.notes))

    def result(self, diagnosis: Diagnosis) -> Result:
        return Result(
            diagnosis=diagnosis,
            stats=self.store.stats,
            num_warmup=self.warmup.chains.iteration,
            num_evaluations=self.warmup.total_evaluations + self.tally.evaluations,
            num_superchains=self.runner.plan.num_superchains,
            _layout=self.recorder.layout,
            _values=self.store.values,
            _tally=self.tally,
            _run=self,
        )

    def _warm_up(self, deadline: float, progress: Progress) -> None:
        warmup, halfway = self.warmup, (time.monotonic() + deadline) / 2

        def tick() -> None:
            done = STAGES.index(warmup.stage) / (len(STAGES) - 1)
            progress.show("warm-up", done, f"{warmup.stage}, {warmup.chains.iteration} transitions")
            warmup.hurried = time.monotonic() > halfway
            _check(deadline)

        while not warmup.done:
            warmup.run_window(self.runner, tick)
        if self.chains is None:
            self.chains = warmup.chains

    def _sample(self, goal: Goal, deadline: float, progress: Progress) -> Diagnosis:
        if goal.target_ess is None:
            assert goal.num_draws is not None
            self._draw(goal.num_draws, deadline, progress, goal.num_draws, 0.0)
            return self._judge(goal)[0].diagnosis

        plan, rate = self.runner.plan, 0.0
        self.look = max(self.look, stopping.first_look(goal.target_ess, plan))
        expected = max(self.look, goal.target_ess / plan.num_chains)
        while True:
            self._draw(self.look, deadline, progress, expected, rate)
            (diagnosis, shortfall), ess = self._judge(goal)
            spent = self.tally.transitions, self.tally.evaluations, plan.num_chains
            progress.show("sampling", 1 / max(shortfall, 1), f"ESS {ess:,.0f}")
            if not shortfall or stopping.is_hopeless(goal.target_ess, shortfall, *spent):
                return diagnosis
            rate, expected = ess / self.look, self.look * shortfall * stopping.MARGIN
            self.look = stopping.next_look(self.look, shortfall)

    def _draw(
        self, num_draws: int, deadline: float, progress: Progress, expected: float, rate: float
    ) -> None:
        """Sample up to `num_draws` in all. `rate` is the ESS that a draw per chain has given."""
        store = self.store
        store.reserve(num_draws)
        while store.num_draws < num_draws:
            _check(deadline)
            self._stretch(min(self._stretch_length(), num_draws - store.num_draws))
            detail = f"ESS about {rate * store.num_draws:,.0f}" if rate else ""
            progress.show("sampling", store.num_draws / max(expected, num_draws), detail)

    def _stretch(self, count: int) -> None:
        """Add `count` draws to every chain: all of them, or on an exception none."""
        assert self.chains is not None
        thin, tuning = self.settings.thin, self.warmup.tuning(self.runner)
        has_levels = isinstance(self.warmup.tuner, TrajectoryTuner)
        coarsest_step = float(tuning.step_size[0]) if has_levels else None

        def keep(chains: slice, offset: int, record: Record) -> Tally:
            kept = record.draws(slice((-1 - offset) % thin, None, thin))
            if len(kept.position):
                arrays = {VALUES: self.recorder(kept.position), "lp": kept.logdensity, **kept.info}
                self.store.write(offset // thin, chains, arrays)
            return Tally.of(record, coarsest_step)

        self.chains, tiles = self.runner.stream(self.chains, tuning, count * thin, keep)
        self.tally = self.tally.plus([tally for chunks in tiles for tally in chunks])
        self.store.commit(count)

    def _stretch_length(self) -> int:
        model, plan = self.runner.model, self.runner.plan
        steps = self.warmup.evaluations / max(self.warmup.chains.iteration, 1)
        if self.tally.transitions:
            steps = self.tally.evaluations / self.tally.transitions
        each = GRADIENT_FACTOR * model.cost.work + WORK_PER_COORDINATE * model.layout.size
        per_tile = max(steps, 1) * self.settings.thin * (plan.tile * each + WORK_PER_STEP)
        # Thousands of chains still get chunks long enough to be worth their calls.
        worthwhile = min(plan.capacity // self.settings.thin, STRETCH_WORK / per_tile)
        return int(max(STRETCH_WORK / per_tile * plan.tile / plan.num_chains, worthwhile, 1))

    def _judge(self, goal: Goal) -> tuple[Verdict, float]:
        assert self.chains is not None
        store, num_superchains = self.store, self.runner.plan.num_superchains
        evidence = Evidence(
            names=self.recorder.layout.names(),
            values=store.values,
            stats=store.stats,
            convergence=store.convergence(num_superchains),
            num_draws=store.num_draws,
            num_superchains=num_superchains,
            tally=self.tally,
            layout=self.runner.model.layout,
            first=self.warmup.chains.state,
            last=self.chains.state,
            tracked=self.recorder.is_tracking,
            evaluate=self.runner.start,
        )
        with np.errstate(all="ignore"):
            return judge(evidence, goal.target_ess), evidence.smallest_ess

    def _cut_short(self, goal: Goal, kind: str, cause: str) -> Diagnosis:
        count = self.store.num_draws
        when = f"after {count:,} draws a chain" if count else "before the first draw"
        problem = Problem(kind, "the run", f"{cause} {when}.", "Go on with Result.extend.")
        others = self._judge(goal)[0].diagnosis.problems if count else ()
        return Diagnosis((problem, *others))


def _check(deadline: float) -> None:
    if time.monotonic() > deadline:
        raise _OutOfTimeError

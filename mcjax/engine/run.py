"""The host loop: warm up, then sample in stretches until the goal is met."""

import copy
import dataclasses
import math
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mcjax import memory
from mcjax.adaptation.record import Record
from mcjax.diagnosis import Diagnosis, Problem
from mcjax.engine import stopping
from mcjax.engine.hosts import Hosts
from mcjax.engine.runner import Runner
from mcjax.engine.settings import Goal
from mcjax.engine.setup import Setup
from mcjax.engine.store import DrawStore, Store
from mcjax.engine.stretch import Thinner, stretch_length
from mcjax.engine.tuned import Tuned
from mcjax.engine.warmup import STAGES
from mcjax.engine.watch import CutShortError, Watch, uninterrupted
from mcjax.progress import Progress
from mcjax.result import Result
from mcjax.verdict.evidence import Evidence
from mcjax.verdict.judge import Verdict, judge
from mcjax.verdict.tally import Tally

# A run that is cut short is judged on at most this many values, so that it returns at once.
HASTY_VALUES = 2**21


@dataclass
class Run:
    """A run in progress: what it was built from, and all that has happened to it.

    A window or a stretch takes effect all at once, so a run is whole wherever it is stopped.

    Attributes:
        probes: a few of the starts.
        warmup: the `Warmup` after its last whole window; None in a run restored after it.
        tuned: the `Tuned` that it left; None until then.
        chains: where sampling stands; None until warm-up is done.
        look: the number of draws per chain at which the next diagnosis is due.
        is_finished: whether it ended of its own accord.
        checkpoint: has `save_if_due(run)` and `save(run, diagnosis)`, or is None.
    """

    setup: Setup
    runner: Runner
    store: Store
    goal: Goal
    probes: np.ndarray
    warmup: Any
    tuned: Any = None
    chains: Any = None
    tally: Tally = field(default_factory=Tally)
    look: int = 0
    notes: tuple[str, ...] = ()
    is_finished: bool = False
    checkpoint: Any = None

    def fork(self, folder: Path | None) -> "Run":
        """A run that can go on from here, with a checkpoint in `folder`, and leave this one be."""
        return dataclasses.replace(self, store=self.store.fork(folder), runner=self.runner.fork())

    def pursue(self, goal: Goal, began: float, progress: Progress) -> Result:
        """Go on until `goal` is met or cannot be. `began` is when its clock started."""
        self.goal, self.is_finished = goal, False
        watch = Watch(goal.max_seconds, began, self.runner.hosts)
        try:
            with watch.running(), closing(self.runner):
                self._warm_up(watch, progress)
                diagnosis = self._sample(watch, progress)
            self.is_finished = True
        except CutShortError as reason:
            diagnosis = self._cut_short(reason)
        if self.checkpoint is not None:
            self.checkpoint.save(self, diagnosis)
        return self.result(diagnosis)

    def result(self, diagnosis: Diagnosis) -> Result:
        store, plan, tally = self.store, self.runner.plan, self.tally
        draws = store if isinstance(store, DrawStore) else None
        spent = self.tuned.evaluations if self.tuned else self.warmup.total_evaluations
        return Result(
            diagnosis=Diagnosis(diagnosis.problems, (*self.notes, *diagnosis.notes)),
            stats=draws.stats if draws else {},
            num_chains=plan.num_chains,
            num_draws=store.num_draws,
            num_warmup=int((self.tuned or self.warmup).chains.iteration),
            num_evaluations=int(spent + tally.evaluations),
            num_superchains=plan.num_superchains,
            num_divergences=int(tally.diverged.sum()),
            acceptance_rate=tally.acceptance / tally.transitions if tally.transitions else math.nan,
            _layout=self.setup.recorder.layout,
            _values=draws.values if draws else None,
            _table=store.summary(plan.num_superchains),
            _run=self,
        )

    def _warm_up(self, watch: Watch, progress: Progress) -> None:
        def tick() -> None:
            done = STAGES.index(warmup.stage) / (len(STAGES) - 1)
            progress.show("warm-up", done, f"{warmup.stage}, {warmup.chains.iteration} transitions")
            watch.check()

        while self.tuned is None:
            self._save_if_due()
            warmup = copy.deepcopy(self.warmup)
            # A run that can be resumed has no need to hurry, and so its draws read no clock.
            warmup.hurried = self.checkpoint is None and watch.is_past_halfway
            warmup.run_window(self.runner, tick)
            warmup = self.runner.hosts.follow(warmup)
            with uninterrupted():
                self.warmup = warmup
                if warmup.done:
                    self.tuned, self.chains = Tuned.of(warmup, self.runner), warmup.chains
                    self.notes += tuple(warmup.restarts.notes)

    def _sample(self, watch: Watch, progress: Progress) -> Diagnosis:
        goal = self.goal
        if goal.target_ess is None:
            assert goal.num_draws is not None
            self._draw(goal.num_draws, watch, progress, goal.num_draws, 0.0)
            return self._judge()[0].diagnosis

        plan, rate = self.runner.plan, 0.0
        first = stopping.first_look(goal.target_ess, plan, self.runner.model)
        self.look = max(self.look, self.store.num_draws) or first
        expected = max(self.look, goal.target_ess / plan.num_chains)
        while True:
            self._draw(self.look, watch, progress, expected, rate)
            ess = self._ess_of_hosts()
            shortfall = goal.target_ess / ess
            if not shortfall > 1 or not self._can_make_up(shortfall):
                (diagnosis, shortfall), ess = self._judge(goes_on=self._can_make_up)
                if not shortfall or not self._can_make_up(shortfall):
                    progress.show("sampling", 1 / max(shortfall, 1), f"ESS {ess:,.0f}")
                    return diagnosis
            progress.show("sampling", 1 / shortfall, f"ESS {ess:,.0f}")
            rate, expected = ess / self.look, self.look * shortfall * stopping.MARGIN
            self.look = stopping.next_look(self.look, shortfall, goal.target_ess)

    def _can_make_up(self, shortfall: float) -> bool:
        assert self.goal.target_ess is not None
        spent = self.tally.transitions, self.tally.evaluations, self.runner.plan.num_chains
        return not stopping.is_hopeless(self.goal.target_ess, shortfall, *spent)

    def _draw(
        self, num_draws: int, watch: Watch, progress: Progress, expected: float, rate: float
    ) -> None:
        """Sample up to `num_draws` in all. `rate` is the ESS that a draw per chain has given."""
        store, hosts, thin = self.store, self.runner.hosts, self.setup.settings.thin
        while store.num_draws < num_draws:
            self._save_if_due()
            watch.check()
            if store.num_draws >= store.room:
                raise CutShortError("out_of_memory", "the draws filled memory", memory.WAYS_OUT)
            tally = self.tally
            steps = tally.evaluations / tally.transitions if tally.transitions else self.tuned.steps
            count = hosts.follow(stretch_length(self.runner, steps, thin))
            count = int(min(count, min(num_draws, store.room) - store.num_draws))
            store.calibrate(lambda: self.tuned.preview(self.runner, self.setup.recorder), hosts)
            with hosts.together():
                store.open(count, None if self.goal.max_seconds else num_draws)
            self._stretch(count, watch)
            detail = f"ESS about {rate * store.num_draws:,.0f}" if rate else ""
            progress.show("sampling", store.num_draws / max(expected, num_draws), detail)

    def _stretch(self, count: int, watch: Watch) -> None:
        """Add `count` draws to every chain: all of them, or on an exception none."""
        thin, tuned = self.setup.settings.thin, self.tuned
        thinner = Thinner(self.setup.recorder, thin)

        def keep(chains: slice, offset: int, record: Record) -> Tally:
            if offset or chains.start:
                watch.check_overrun()
            if arrays := thinner(chains, offset, record):
                self.store.write(offset // thin, chains, arrays)
            return Tally.of(record, tuned.coarsest_step)

        chains, tiles = self.runner.stream(self.chains, tuned.tuning, count * thin, keep, False)
        tallies = self.runner.hosts.gather(Tally().plus([x for chunks in tiles for x in chunks]))
        with uninterrupted():
            self.store.commit(count)
            self.chains, self.tally = chains, self.tally.plus(tallies)

    def _ess_of_hosts(self) -> float:
        """The smallest ESS, as a sum over hosts that moves no draw; NaN if there is one host."""
        hosts = self.runner.hosts
        if hosts.count == 1:
            return math.nan
        ess = np.sum(hosts.gather(self.store.ess(self.runner.shares[hosts.index])), axis=0)
        return float(np.fmin.reduce(ess))

    def _judge(self, most: float = math.inf, goes_on: Any = None) -> tuple[Verdict, float]:
        runner, num_superchains = self.runner, self.runner.plan.num_superchains
        self.store.pool(runner.hosts, runner.shares)
        self.chains = runner.pooled(self.chains)
        has_target = self.goal.target_ess is not None
        values, stats, convergence = self.store.evidence(num_superchains, most, has_target)
        alone = runner.fork(Hosts())
        evidence = Evidence(
            names=self.setup.recorder.layout.names(),
            values=values,
            stats=stats,
            convergence=convergence,
            num_draws=self.store.num_draws,
            num_superchains=num_superchains,
            tally=self.tally,
            layout=runner.model.layout,
            first=self.tuned.chains.state,
            last=self.chains.state,
            tracked=self.setup.recorder.is_tracking,
            evaluate=alone.start,
            was_lucky=self.tuned.was_lucky,
        )
        with np.errstate(all="ignore"), closing(alone):
            verdict = judge(evidence, self.goal.target_ess, goes_on)
        return runner.hosts.follow((verdict, evidence.smallest_ess))

    def _cut_short(self, reason: CutShortError) -> Diagnosis:
        store = self.store
        when = f"after {store.num_draws:,} draws a chain" if store.num_draws else "before any draw"
        problem = Problem(reason.kind, "the run", f"{reason.cause} {when}.", reason.remedy)
        if not store.num_draws:
            return Diagnosis((problem,))
        others = self._judge(HASTY_VALUES)[0].diagnosis.problems
        if isinstance(store, DrawStore) and memory.stride_for(store.values, HASTY_VALUES) > 1:
            others = tuple(x for x in others if x.kind not in ("low_ess", "not_mixed"))
            note = "To return at once, ESS and R-hat were not judged. summary() has them."
            return Diagnosis((problem, *others), (note,))
        return Diagnosis((problem, *others))

    def _save_if_due(self) -> None:
        if self.checkpoint is not None:
            self.checkpoint.save_if_due(self)

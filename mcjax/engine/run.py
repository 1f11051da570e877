"""A run in progress: what it was built from, and all that has happened to it."""

import dataclasses
import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mcjax.checks.observed import Observed
from mcjax.checks.tally import Tally
from mcjax.diagnosis import Diagnosis
from mcjax.engine.call import Call
from mcjax.engine.checkpoint import Checkpoint
from mcjax.engine.draws.store import Store
from mcjax.engine.execution.executor import Executor
from mcjax.engine.settings import Goal
from mcjax.engine.warmup.warming import Tuned, Warming
from mcjax.state import Chains, map_tuning, take
from mcjax.storage.contents import Output
from mcjax.target.deferred import POSITIONS

# A preview has about this many draws, from at most this many chains.
PREVIEW_DRAWS, PREVIEW_CHAINS = 1024, 128


class Sampling(NamedTuple):
    """The state of a run after warm-up.

    Attributes:
        chains: where they are now.
        tally: of all transitions since warm-up.
        next_check: the number of draws in each chain at which the next diagnosis is due.
        paused: the end of warm-up, for as long as the run may go back to it.
    """

    tuned: Tuned
    chains: Chains
    tally: Tally = Tally()
    next_check: int = 0
    paused: Warming | None = None

    @property
    def steps(self) -> float:
        """The evaluations in a transition, on average so far."""
        tally = self.tally
        return tally.evaluations / tally.transitions if tally.transitions else self.tuned.steps


RunState = Warming | Sampling


@dataclass
class Run:
    """A window or a segment takes effect all at once, so a run is whole wherever it is stopped.

    Attributes:
        probes: a few of the starts, at which a later call can recognise the model.
        notes: for the diagnosis.
        is_finished: whether it ended of its own accord.
    """

    call: Call
    goal: Goal
    executor: Executor
    store: Store
    probes: np.ndarray
    state: RunState
    notes: tuple[str, ...] = ()
    is_finished: bool = False
    checkpoint: Checkpoint | None = None

    @property
    def sampling(self) -> Sampling:
        assert isinstance(self.state, Sampling), "the run is still warming up"
        return self.state

    def fork(self, folder: Path | None) -> "Run":
        """A run that can go on from here, and leave this one as it is."""
        return dataclasses.replace(self, store=self.store.fork(folder))

    def complete(self, with_draws: bool = True) -> None:
        """Bring up to date the chains that were sampled elsewhere, and perhaps their draws."""
        if isinstance(self.state, Sampling):
            self.state = self.state._replace(chains=self.executor.complete(self.state.chains))
        if with_draws:
            self.store.complete(self.executor.collect)

    def preview(self) -> np.ndarray:
        """Values `(n, k)` from the first transitions of a few chains, which are then forgotten."""
        tuned, plan = self.sampling.tuned, self.executor.plan
        few = np.arange(0, plan.num_chains, math.ceil(plan.num_chains / PREVIEW_CHAINS))
        _, tiles = self.executor.stream(
            tuned.chains.take(few),
            map_tuning(tuned.tuning, lambda step_sizes: step_sizes[few]),
            min(math.ceil(PREVIEW_DRAWS / len(few)), max(plan.chunk_length, 32)),
            lambda _, __, made: np.concatenate(self.call.recorder(made.position)),
        )
        return np.concatenate([values for chunks in tiles for values in chunks])

    def observed(self, max_values: float) -> Observed:
        """What the checks read: one data set, with its draws thinned to `max_values` numbers."""
        self.complete()
        call, state, groups = self.call, self.sampling, self.executor.plan.num_superchains
        values, stats, convergence = self.store.sample(
            groups, max_values, bool(self.goal.target_ess)
        )
        return Observed(
            names=call.recorder.layout.names(),
            values=values[None],
            stats={name: x[None] for name, x in stats.items() if name != POSITIONS},
            convergence=take(convergence, None),
            num_draws=self.store.num_draws,
            num_superchains=groups,
            target_ess=self.goal.target_ess,
            tally=Tally._make(np.asarray(x)[None] for x in state.tally),
            kernel=call.kernel.specialised(state.tuned.tuning),
            layout=call.model.layout,
            first=take(state.tuned.chains.state, None),
            last=take(state.chains.state, None),
            tracked=call.recorder.is_tracking,
            evaluate=lambda _, points: self.executor.evaluate(points).logdensity,
            record=lambda _, points: call.recorder(points[None])[0],
            best_mode_was_rare=np.array([state.tuned.best_mode_was_rare]),
            regions=self.executor.regions,
        )

    def output(self, diagnosis: Diagnosis) -> Output:
        """What the run has to show so far."""
        plan, state = self.executor.plan, self.state
        if isinstance(state, Sampling):
            warmed, spent, tally = state.tuned.chains, state.tuned.evaluations, state.tally
        else:
            warmed, spent, tally = state.chains, state.total_evaluations, Tally()
        values, stats, summary = self.store.contents(plan.num_superchains)
        positions = stats.pop(POSITIONS, None)
        deferred = None if positions is None else self.call.recorder.deferred
        recorder = self.call.recorder if deferred else self.call.recorder.whole
        if recorder is not self.call.recorder:  # there are no draws yet
            values = np.empty((plan.num_chains, 0, recorder.layout.size), recorder.layout.dtype)
        notes = *self.notes, *diagnosis.notes, *([deferred.note] if deferred else [])
        return Output(
            diagnosis=Diagnosis(diagnosis.problems, notes),
            stats=stats,
            num_chains=plan.num_chains,
            num_draws=self.store.num_draws,
            num_warmup=int(warmed.iteration),
            num_evaluations=int(spent + tally.evaluations),
            num_superchains=plan.num_superchains,
            num_divergences=int(tally.diverged.sum()),
            acceptance_rate=tally.acceptance / tally.transitions if tally.transitions else math.nan,
            _layout=recorder.layout,
            _values=values,
            _table=summary,
            _deferred=deferred,
            _positions=positions,
        )

"""Sample with tuned chains, and let each data set stop when its own draws pass the diagnosis."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from mcjax.checks.judge import Verdict, judge
from mcjax.checks.observed import Observed
from mcjax.checks.tally import Tally
from mcjax.diagnosis import Diagnosis, Problem
from mcjax.diagnostics.convergence import measure
from mcjax.diagnostics.divergences import ENCOUNTERS, FUNNEL_RATE
from mcjax.engine.draws.thinning import kept_transitions
from mcjax.engine.identity import NUM_PROBES
from mcjax.engine.many.extending import Ends, as_run
from mcjax.engine.many.slots import CHUNK_LENGTH, HALVINGS, HandOver, Slots, StackedChains
from mcjax.engine.settings import Goal
from mcjax.kernels.tuners.step_mixture import FAILED_ACCEPTANCE
from mcjax.state import State, concatenate, take
from mcjax.storage.stacked import StackedResults

# Chains of this length usually bring R-hat under 1.01 at the first check.
MIN_DRAWS = 192
# The first check allows so many draws for each effective one, and each later check has so many
# times the draws of the one before. The lengths are the same for all, so the arrays stay whole.
DRAWS_PER_ESS, GROWTH = 1.5, 1.5
# A data set that needs more than so many times the draws of the first check mixes poorly here.
MAX_GROWTH = 6
# A chain mixes well enough if so large a share of its draws is effective.
MIN_EFFICIENCY = 0.1
# Ranks from a histogram move the bulk ESS by less than half a percent.
BINNED_ESS_SHARE = 0.995
# These are the problems of a run that is only too short.
TOO_SHORT = {"low_ess", "not_mixed", "too_few_draws"}


class Finished(NamedTuple):
    """The results of some data sets.

    Attributes:
        points: `(data set, point, size)`, a few flat positions that their chains have visited.
        nbytes: the memory that the results hold, with what is kept for `Result.extend`.
    """

    results: StackedResults
    points: np.ndarray | None
    nbytes: int

    @classmethod
    def refused(cls, index: int, problem: Problem) -> "Finished":
        results = StackedResults.empty([index], problem)
        return cls(results, None, results.nbytes)


class _Drawn(NamedTuple):
    """What chains have sampled from the states `first`, as arrays `(data set, chain, draw, ...)`.

    `num_fine_failures` counts the trajectories that failed in spite of a halved step.
    """

    first: State
    values: np.ndarray
    stats: dict[str, np.ndarray]
    tally: Tally
    num_fine_failures: np.ndarray


def lengths(goal: Goal, num_chains: int) -> list[int]:
    """The numbers of draws in a chain at which data sets are checked."""
    if goal.num_draws is not None:
        return [goal.num_draws]
    assert goal.target_ess is not None
    first = max(MIN_DRAWS, DRAWS_PER_ESS * goal.target_ess / num_chains)
    count = 1 + int(math.log(MAX_GROWTH, GROWTH))
    return [2 * math.ceil(first * GROWTH**check / 2) for check in range(count)]


def sample(slots: Slots, chains: StackedChains) -> Iterator[Finished | HandOver]:
    """Yield every data set, as soon as it is finished or given up."""
    goal = slots.job.goal
    drawn, due = None, lengths(goal, slots.num_chains)
    tolerated = TOO_SHORT if goal.num_draws else set()
    for length in due:
        if not len(chains.rows):
            return
        chains, drawn = _draw(slots, chains, drawn, length)
        verdicts = _judge(slots, chains, drawn)
        kinds = [{problem.kind for problem in x.diagnosis.problems} for x in verdicts]
        passes = np.array([found <= tolerated for found in kinds])
        may_pass = np.array([x.shortfall > 0 for x in verdicts]) & (length < due[-1])

        # Where even halved steps fail, the curvature varies as it does in a funnel.
        allowed_failures = np.maximum(FUNNEL_RATE * drawn.tally.tried[:, 1], ENCOUNTERS)
        is_stiff = drawn.num_fine_failures > allowed_failures
        ess = np.array([x.smallest_ess for x in verdicts])
        is_slow = ess < MIN_EFFICIENCY * slots.num_chains * length
        is_hard = is_stiff | is_slow | ~(passes | may_pass)
        is_done = passes & ~is_hard

        yield HandOver.of(take(chains, is_hard), "its draws did not pass the diagnosis")
        if is_done.all():  # as a rule, and then nothing need be copied
            yield _finished(slots, chains, drawn, [x.diagnosis for x in verdicts])
            return
        if len(done := np.flatnonzero(is_done)):
            diagnoses = [verdicts[place].diagnosis for place in done]
            yield _finished(slots, take(chains, done), take(drawn, done), diagnoses)
        chains, drawn = take((chains, drawn), ~(is_done | is_hard))


def _draw(
    slots: Slots, chains: StackedChains, old: _Drawn | None, length: int
) -> tuple[StackedChains, _Drawn]:
    """Sample until every chain has `length` draws."""
    thin, first = slots.call.settings.thin, chains.state if old is None else old.first
    done = 0 if old is None else old.values.shape[2]
    kept, tallies, failures = [], [], []
    for start in range(done * thin, length * thin, CHUNK_LENGTH):
        count = min(CHUNK_LENGTH, length * thin - start)
        chains, made = slots.advance(chains, start, count)
        arrays, draws = made.info | {"lp": made.logdensity}, kept_transitions(start, thin)
        position = made.position[:, draws].swapaxes(1, 2)
        kept.append((position, {name: x[:, draws].swapaxes(1, 2) for name, x in arrays.items()}))
        halvings = HALVINGS[slots.picks(start, count)]
        tallies.append(Tally.of(made, halvings))
        has_failed = (made.info["acceptance_rate"] < FAILED_ACCEPTANCE) & ~made.info["outside"]
        failures.append(has_failed[:, halvings > 0].sum((1, 2)))
    positions, stats = concatenate(kept, axis=2)
    values = slots.record(chains.rows, positions.reshape(len(positions), -1, slots.layout.size))
    values = values.reshape(*positions.shape[:3], -1)
    if old is not None:
        values, stats = concatenate([(old.values, old.stats), (values, stats)], axis=2)
        tallies.append(old.tally)
        failures.append(old.num_fine_failures)
    return chains, _Drawn(first, values, stats, Tally().plus(tallies), np.sum(failures, 0))


def _judge(slots: Slots, chains: StackedChains, drawn: _Drawn) -> list[Verdict]:
    call, goal, rows = slots.call, slots.job.goal, chains.rows
    # The diagnostics read one scalar at a time, so the draws of each are put side by side.
    values = np.moveaxis(np.ascontiguousarray(np.moveaxis(drawn.values, 3, 1)), 1, 3)
    found = measure(np.moveaxis(values, 0, 2), approximate=True)
    observed = Observed(
        names=call.recorder.layout.names(),
        values=values,
        stats=drawn.stats,
        convergence=found._replace(ess_bulk=BINNED_ESS_SHARE * found.ess_bulk),
        num_draws=drawn.values.shape[2],
        num_superchains=None,
        target_ess=goal.target_ess,
        tally=drawn.tally,
        kernel=call.kernel,
        layout=slots.layout,
        first=drawn.first,
        last=chains.state,
        tracked=call.recorder.is_tracking,
        evaluate=lambda places, points: slots.heights(rows[places], points),
        record=lambda place, points: slots.record(rows[[place]], points[None])[0],
        best_mode_was_rare=np.zeros(len(rows), bool),
    )
    # A data set that falls short of a target goes on, here or by itself.
    return judge(observed, goes_on=lambda _: goal.num_draws is None)


def _finished(
    slots: Slots, chains: StackedChains, drawn: _Drawn, diagnoses: list[Diagnosis]
) -> Finished:
    results = StackedResults(
        indices=slots.stack.indices[chains.rows],
        num_chains=slots.num_chains,
        num_draws=drawn.values.shape[2],
        numbers={
            "num_warmup": chains.num_warmup,
            "num_evaluations": chains.num_evaluations,
            "num_divergences": drawn.tally.diverged.sum(1),
            "acceptance_rate": drawn.tally.acceptance / drawn.tally.transitions,
        },
        diagnoses={place: x for place, x in enumerate(diagnoses) if x.problems or x.notes},
        values=drawn.values,
        stats=drawn.stats,
    )
    for place in np.flatnonzero(chains.num_restarts):
        note = "Warm-up restarted some chains from a region of negligible mass."
        results.annotate(int(place), notes=(note,))
    if not slots.call.settings.keep_draws:
        results = results.without_draws()
    ends = Ends(drawn.first.position, chains._replace(generators=None), drawn.tally)
    results.as_run = partial(as_run, slots.job, slots.stack, ends)
    return Finished(results, chains.state.position[:, :NUM_PROBES], results.nbytes + ends.nbytes)

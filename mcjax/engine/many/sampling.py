"""Sample a tuned cohort, and let each data set stop when its own draws are enough."""

import math
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

from mcjax.checks.mixing import EXCESS, MIN_ESS
from mcjax.diagnosis import Diagnosis
from mcjax.diagnostics.convergence import measure
from mcjax.diagnostics.divergences import ENCOUNTERS, FUNNEL_RATE
from mcjax.engine.draws.thinning import kept_transitions
from mcjax.engine.many import checks
from mcjax.engine.many.checks import Counts, Draws
from mcjax.engine.many.outcomes import HandOver
from mcjax.engine.many.reviving import Ends, revived
from mcjax.engine.many.slots import CHUNK_LENGTH, HALVINGS, Cohort, Slots, take
from mcjax.engine.settings import Goal
from mcjax.kernels.tuners.step_mixture import FAILED_ACCEPTANCE
from mcjax.state import concatenate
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
# These are the problems of a run that is only too short.
TOO_SHORT = {"low_ess", "not_mixed", "too_few_draws"}


def lengths(goal: Goal, num_chains: int) -> list[int]:
    """The numbers of draws in a chain at which data sets are checked."""
    if goal.num_draws is not None:
        return [goal.num_draws]
    assert goal.target_ess is not None
    first = max(MIN_DRAWS, DRAWS_PER_ESS * goal.target_ess / num_chains)
    count = 1 + int(math.log(MAX_GROWTH, GROWTH))
    return [2 * math.ceil(first * GROWTH**check / 2) for check in range(count)]


def sample(slots: Slots, cohort: Cohort) -> Iterator[StackedResults | HandOver]:
    """Yield every data set of the cohort, as soon as it is finished or given up."""
    goal = slots.job.goal
    draws, due = None, lengths(goal, slots.num_chains)
    for length in due:
        if not len(cohort.rows):
            return
        cohort, draws = _drawn(slots, cohort, draws, length)
        # Ranks from a histogram move the bulk ESS by under half a percent.
        found = measure(np.moveaxis(draws.values, 0, 2), approximate=True)
        found = found._replace(ess_bulk=0.995 * found.ess_bulk)
        ess = np.fmin.reduce(np.fmin(found.ess_bulk, found.ess_tail), axis=1)
        excess = np.fmax.reduce(found.rhat, axis=1) ** 2 - 1
        shortfall = np.fmax((goal.target_ess or MIN_ESS) / ess, excess / EXCESS)

        # Where even halved steps fail, the curvature varies as it does in a funnel.
        tried, failed = draws.counts.tried[:, 1], draws.counts.failed[:, 1]
        is_stiff = failed > np.maximum(FUNNEL_RATE * tried, ENCOUNTERS)
        is_slow = ess < MIN_EFFICIENCY * slots.num_chains * length
        is_hard = is_stiff | is_slow
        is_due = ~is_hard & (~(shortfall > 1) | (length == due[-1]))

        is_done = is_due & (shortfall <= 1)
        is_done[is_done] = ~checks.suspects(slots, *take((cohort, draws), is_done))
        diagnoses = {}
        for row in np.flatnonzero(is_due & ~is_done):
            verdict = checks.judge_one(slots, *take((cohort, draws, found), row))
            kinds = {problem.kind for problem in verdict.diagnosis.problems}
            is_done[row] = kinds <= (TOO_SHORT if goal.num_draws else set())
            is_hard[row] = not is_done[row] and (not verdict.shortfall or length == due[-1])
            diagnoses[row] = verdict.diagnosis

        yield HandOver.of(take(cohort, is_hard), "its draws did not pass the diagnosis")
        if is_done.any():
            rows = np.flatnonzero(is_done)
            judged = {place: diagnoses[row] for place, row in enumerate(rows) if row in diagnoses}
            yield _block(slots, take(cohort, rows), take(draws, rows), judged)
        cohort, draws = take((cohort, draws), ~(is_done | is_hard))


def _drawn(slots: Slots, cohort: Cohort, old: Draws | None, length: int) -> tuple[Cohort, Draws]:
    """Sample until every chain has `length` draws."""
    thin, first = slots.call.settings.thin, cohort.state if old is None else old.first
    done = 0 if old is None else old.values.shape[2]
    kept, counts = [], [] if old is None else [old.counts]
    for start in range(done * thin, length * thin, CHUNK_LENGTH):
        count = min(CHUNK_LENGTH, length * thin - start)
        cohort, made = slots.advance(cohort, start, count)
        draws = np.s_[:, :, kept_transitions(start, thin)]
        kept.append(take((made.position, made.info | {"lp": made.logdensity}), draws))
        counts.append(_counted(made.info, HALVINGS[slots.picks(start, count)]))
    positions, stats = concatenate(kept, axis=2)
    values = slots.record(cohort.rows, positions.reshape(len(positions), -1, slots.layout.size))
    values = values.reshape(*positions.shape[:3], -1)
    if old is not None:
        values, stats = concatenate([(old.values, old.stats), (values, stats)], axis=2)
    return cohort, Draws(first, values, stats, jax.tree.map(lambda *x: sum(x), *counts))


def _counted(info: dict[str, np.ndarray], halvings: np.ndarray) -> Counts:
    is_level = (halvings[:, None] == np.arange(2)).astype(int)
    count, num_chains, _ = info["diverging"].shape
    return Counts(
        tried=np.tile(num_chains * is_level.sum(0), (count, 1)),
        diverged=info["diverging"].sum(1) @ is_level,
        failed=((info["acceptance_rate"] < FAILED_ACCEPTANCE) & ~info["outside"]).sum(1) @ is_level,
        nonfinite=info["nonfinite"].sum((1, 2)),
        outside=info["outside"].sum((1, 2)),
        acceptance=info["acceptance_rate"].sum((1, 2), dtype=float),
        evaluations=info["n_steps"].sum((1, 2)),
    )


def _block(
    slots: Slots, cohort: Cohort, draws: Draws, diagnoses: dict[int, Diagnosis]
) -> StackedResults:
    block = StackedResults(
        indices=slots.group.indices[cohort.rows],
        num_chains=slots.num_chains,
        num_draws=draws.values.shape[2],
        numbers={
            "num_warmup": cohort.num_warmup,
            "num_evaluations": cohort.num_evaluations,
            "num_divergences": draws.counts.diverged.sum(1),
            "acceptance_rate": draws.counts.acceptance / draws.counts.tried.sum(1),
        },
        diagnoses=diagnoses,
        values=draws.values,
        stats=draws.stats,
    )
    for place in np.flatnonzero(cohort.num_restarts):
        note = "Warm-up restarted some chains from a region of negligible mass."
        block.annotate(int(place), notes=(note,))
    if not slots.call.settings.keep_draws:
        block = block.without_draws()
    ends = Ends(draws.first.position, cohort._replace(generators=None), draws.counts)
    block.revive = partial(revived, slots.job, slots.group, ends)
    return block

"""Rejection sampling (von Neumann 1951)."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from mcjax._util import precision
from mcjax._util.arguments import as_count
from mcjax._util.jax_settings import entry_point
from mcjax.diagnosis import Diagnosis, Problem, warn_unless_ok
from mcjax.distributions.base import as_parameter
from mcjax.errors import ArgumentError, DensityError
from mcjax.independent.accepting import (
    NEGLIGIBLE_EXCESS,
    BoundExceededError,
    Quota,
    RejectionResult,
    Trials,
    accept_until,
    doubted,
)
from mcjax.independent.batches import (
    Stream,
    as_sample_count,
    batch_size_for,
    fit_program,
    require_room,
    to_host,
)
from mcjax.independent.bound import UNBOUNDED_REMEDY, BoundSearch
from mcjax.independent.probes import Inspector
from mcjax.independent.ratio import Ratio
from mcjax.target.data import Data

PILOT_SIZE = 2**13
# By default, give up on a rate this low, or on needing this many proposals and 1,000 a draw.
MIN_RATE, MAX_PROPOSALS, PROPOSALS_PER_DRAW = 1e-6, 10**10, 1000
# What is added to the log bound found: little at first, and more each time a proposal passes it.
MARGINS = (1e-4, 0.03, 0.1, 0.3, 0.6, 1.0)
# Draws are meant to be exact, so however few they are, a bias counts if this many would show it.
MIN_JUDGED_DRAWS = 1000


@entry_point
def rejection_sample(
    logdensity: Callable[..., Any],
    proposal: Any,
    *,
    key: Any,
    num_samples: int | None = None,
    log_bound: float | None = None,
    num_proposals: int | None = None,
    max_proposals: int | None = None,
    proposal_is_prior: bool = False,
    data: Any = None,
    progress: bool | None = None,
) -> RejectionResult:
    """Exact, independent draws from a density, by way of a proposal that covers it.

    >>> import mcjax
    >>> proposal = mcjax.distributions.cauchy()
    >>> result = rejection_sample(lambda x: -x**2 / 2, proposal, key=0, num_samples=1000)
    >>> result.draws.shape, round(result.log_bound, 2)
    ((1000,), 1.34)

    Args:
        logdensity: of one point, and `data` if given. It need not be normalised.
        proposal: a distribution.
        key: an int or a JAX key.
        num_samples: exactly how many draws to return.
        log_bound: the most that `logdensity - proposal.log_prob` can be. A point above it is an
            error. Left out, it is found by optimisation, and the run starts again with a
            higher one should a proposal pass it.
        num_proposals: in place of `num_samples`, propose this many and keep those that pass.
        max_proposals: the most to spend on `num_samples`. By default, a run that shows a rate
            below 1e-6, or would need more than 1e10, ends in an error.
        proposal_is_prior: `logdensity` is a log-likelihood, and the target is the posterior.
            `log_bound` is then the largest log-likelihood.
        data: passed to `logdensity` as a second argument.
        progress: whether to show a bar; by default, in a terminal or notebook.
    """
    ratio, stream = Ratio(logdensity, proposal, data, proposal_is_prior), Stream(key)
    quota = _read_quota(num_samples, num_proposals, max_proposals)
    given = None if log_bound is None else as_parameter("log_bound", log_bound)
    if given is not None and given.size != 1:
        raise ArgumentError(f"log_bound has shape {given.shape}. Pass one number.")

    def trials(size: int, words: Array, bound: Array, data: Data) -> Trials:
        draws, log_ratio, rounding = ratio.propose(size, words[:2], data)
        return Trials.decide(words[2:], draws, log_ratio - bound, rounding)

    size = batch_size_for(max(2 * (quota.num_samples or 0) or quota.max_proposals, PILOT_SIZE))
    program, size = fit_program(trials, size, stream.words(0, 4), 0.0, ratio.data)
    require_room("num_samples", quota.num_samples or 0, program.output_shapes.draws)
    pilot = to_host(program(stream.words(0, 4), 0.0, ratio.data), PILOT_SIZE)
    search = BoundSearch(ratio, pilot.draws, np.nan_to_num(pilot.excess, True, *[-np.inf] * 3))
    inspector = Inspector(ratio, pilot.draws)

    def run(attempt: int, bound: float) -> RejectionResult:
        def batch(index: int) -> Trials:
            return program(branch.words(index, 4), bound, ratio.data)

        branch = stream.branch(attempt)
        return accept_until(quota, batch, size, bound, progress)

    if given is None:
        result = _with_found_bound(run, search, inspector)
    else:
        result = _with_given_bound(run, search, given.item())
    result = doubted(result, _hidden_problems(inspector, result, pilot.draws))
    warn_unless_ok(result.diagnosis)
    return result


def _hidden_problems(
    inspector: Inspector, result: RejectionResult, proposals: Any
) -> tuple[Problem, ...]:
    """The biases that no count of acceptances can show."""
    if not (count := len(jax.tree.leaves(result.draws)[0])):
        return ()
    typical = to_host(result.draws, precision.ENOUGH_POINTS)
    return (
        inspector.precision_problems(typical)
        + inspector.underflow_problems(proposals, result.log_evidence.stderr)
        # Under a valid bound no part of the proposal's support is too rare.
        + inspector.reach(typical, math.inf).problems(max(count, MIN_JUDGED_DRAWS))
    )


def _with_given_bound(
    run: Callable[[int, float], RejectionResult], search: BoundSearch, bound: float
) -> RejectionResult:
    point, highest = search.best
    if highest <= bound + NEGLIGIBLE_EXCESS:
        try:
            return run(0, bound)
        except BoundExceededError as error:
            point, highest = error.point, bound + error.excess
    search.require_bounded()
    raise ArgumentError(
        f"log_bound is {bound:.7g}, but the log of target over proposal is {highest:.7g} at "
        f"{point}, so the draws would be wrong. Raise the bound, or leave it out to have it "
        "found. If the proposal never gives that point, make its log_prob -inf there."
    )


def _with_found_bound(
    run: Callable[[int, float], RejectionResult], search: BoundSearch, inspector: Inspector
) -> RejectionResult:
    notes = []
    for attempt, margin in enumerate(MARGINS):
        search.ascend()
        if search.best[1] == -np.inf:
            raise DensityError(
                "logdensity is -inf or NaN at every pilot proposal, so the acceptance rate is "
                "hopeless. Check it, and use a proposal that covers its support."
            )
        search.require_bounded()
        # The search takes an allowance for rounding off each ratio, which a bound must keep.
        point, lowered = search.best
        (highest,) = inspector.log_ratios(jax.tree.map(lambda leaf: leaf[None], point))
        bound = float(np.fmax(highest, lowered)) + margin
        try:
            result = run(attempt, bound)
        except BoundExceededError as error:
            search.include(error.point, bound + error.excess)
            notes.append(f"A proposal passed the log bound {bound:.7g}, so the run began again.")
        else:
            diagnosis = Diagnosis(result.diagnosis.problems, (*notes, *result.diagnosis.notes))
            return replace(result, diagnosis=diagnosis)
    raise DensityError(
        f"Proposals passed each of {len(MARGINS)} ever higher bounds, so target over proposal "
        f"seems to have no finite bound. {UNBOUNDED_REMEDY}"
    )


def _read_quota(num_samples: Any, num_proposals: Any, max_proposals: Any) -> Quota:
    if (num_samples is None) == (num_proposals is None):
        raise ArgumentError("Pass either num_samples or num_proposals, and not both.")
    if num_samples is None:
        if max_proposals is not None:
            raise ArgumentError("max_proposals goes with num_samples. Pass num_proposals alone.")
        return Quota(None, as_sample_count("num_proposals", num_proposals))
    count = as_count("num_samples", num_samples)
    if max_proposals is None:
        return Quota(count, max(MAX_PROPOSALS, PROPOSALS_PER_DRAW * count), MIN_RATE)
    return Quota(count, as_count("max_proposals", max_proposals, count))

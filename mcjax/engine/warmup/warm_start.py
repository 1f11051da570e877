"""Begin from an earlier run's chains and tuning, if they still fit the posterior.

The tuning stays frozen while it is tried. If any check fails, warm-up begins as it would have.
"""

import math
from typing import NamedTuple

import numpy as np

from mcjax.engine.execution.executor import Executor
from mcjax.engine.warmup import convergence, mode_search
from mcjax.engine.warmup.starts import is_finite
from mcjax.engine.warmup.warming import FAN_OUT, Warming
from mcjax.engine.warmup.window import first_length, run_window
from mcjax.errors import CallbackError
from mcjax.kernels.tuners.base import Tuner
from mcjax.state import Chains, State, Tuning, map_tuning

# The posterior may move by so many standard deviations, and its curvature change by this factor.
MAX_SHIFT, MAX_CURVATURE_CHANGE = 10.0, 2.0
# Along this share of the coordinates it may change by that factor twice over, as it does for the
# few groups of a mixed model that lose most of their data to a fold.
EXCUSED_SHARE = 0.05
# The rate of acceptance may differ by this much from the earlier run's.
MAX_ACCEPTANCE_CHANGE = 0.15
# Chains run for this many autocorrelation times, and one more for each e-fold of the shift.
SETTLING_TIMES = 2
# They mix too slowly if that would take this many times the earlier warm-up.
SLOWER = 3
# Without gradients, the search for modes may take this share of the earlier warm-up.
SEARCH_SHARE = 0.25
MAX_SEARCH_STARTS, NUM_RAYS = 32, 8


class Earlier(NamedTuple):
    """What a warm start takes from a run: where it ended, and how it went."""

    chains: Chains
    tuning: Tuning
    acceptance_rate: float
    num_warmup: int
    is_ok: bool


class _MisfitError(Exception):
    """Why the earlier run is no guide."""


def try_earlier(cold: Warming, earlier: Earlier, executor: Executor) -> tuple[Warming, str]:
    """A warm-up that is all but over, or else the `cold` one; and a note that says which."""
    picked = np.linspace(0, earlier.chains.size - 1, cold.chains.size).round().astype(int)
    tuning = map_tuning(earlier.tuning, lambda step_sizes: step_sizes[picked])
    frozen = Tuner(tuning, step_size=None, fits_metric=False, is_searching=False)
    warm = Warming(cold.chains, frozen, cold.restarts, None, cold.expected_draws, cold.healthy)
    try:
        _require(executor, earlier.is_ok, "the earlier run was not ok")
        shift = _place_chains(warm, earlier.chains.take(picked).state, executor)
        _settle(warm, earlier, shift, executor)
        _rule_out_other_modes(warm, cold.chains.state, earlier, executor)
    except (_MisfitError, CallbackError) as error:
        cold.total_evaluations += warm.total_evaluations
        reason = error if isinstance(error, _MisfitError) else "a callback failed"
        return cold, f"Warm-up began afresh in spite of warm_start, as {reason}."
    warm.enter(FAN_OUT)
    return warm, "The chains and the tuning of warm_start still fit, and were kept."


def _place_chains(warm: Warming, old: State, executor: Executor) -> float:
    """Put the chains where the old ones ended, and say by how many sds the posterior has moved."""
    new = _evaluate(warm, executor, old.position)
    _require(executor, is_finite(new).all(), "the density is no longer finite at its chains")
    shift = executor.coordinator.agree(float(np.std(new.logdensity - old.logdensity, dtype=float)))
    _require(executor, shift < MAX_SHIFT, "the posterior has moved or changed its shape")
    if new.gradient is not None:
        # Over the same points, the gradient varies in proportion to the curvature.
        was, now = (x.gradient.std(0, dtype=float) for x in (old, new))
        larger, allowed = np.maximum(was, now), MAX_CURVATURE_CHANGE * np.minimum(was, now)
        is_same = np.mean(larger > allowed) < EXCUSED_SHARE
        is_same &= (larger <= MAX_CURVATURE_CHANGE * allowed).all()
        _require(executor, is_same, "the posterior has changed its shape")
    warm.chains = Chains(executor.coordinator.agree(new), 0)
    return shift


def _settle(warm: Warming, earlier: Earlier, shift: float, executor: Executor) -> None:
    """Run the chains until they have forgotten the old posterior."""
    count = 2 * first_length(warm, executor)
    window = run_window(warm, executor, count, lambda: None)
    rates = window.info.get("acceptance_rate", np.ones(1))
    is_usual = abs(rates.mean() - earlier.acceptance_rate) < MAX_ACCEPTANCE_CHANGE
    _require(executor, is_usual, "its steps no longer suit the posterior")
    # Copies of one chain must forget each other too.
    times = (
        SETTLING_TIMES
        + math.log1p(shift)
        + math.log(max(warm.chains.size / earlier.chains.size, 1))
    )
    length = executor.coordinator.agree(times * convergence.autocorrelation_time(window, count))
    _require(
        executor, length < SLOWER * max(earlier.num_warmup, len(rates)), "its chains now mix slowly"
    )
    if (left := math.ceil(length) - warm.chains.iteration) > 0:
        warm.chains, spent = executor.skip(warm.chains, warm.tuner.tuning, left)
        warm.count(spent, executor.evaluation_work)


def _rule_out_other_modes(
    warm: Warming, starts: State, earlier: Earlier, executor: Executor
) -> None:
    """Make sure that the starts of a cold warm-up lead to where the chains are."""

    tuning, layout = warm.tuner.tuning, executor.model.layout
    few, level = slice(MAX_SEARCH_STARTS), float(warm.chains.state.logdensity.min())
    can_ascend = starts.gradient is not None and starts.extra is None

    def evaluate(positions: np.ndarray) -> State:
        whole = np.where(layout.discrete, positions.round(), positions)
        return _evaluate(warm, executor, whole.astype(layout.dtype))

    def raised(state: State) -> State:
        if not can_ascend:
            return State(state.position, state.logdensity)
        return mode_search.ascend_to_level(evaluate, state, level, tuning.metric.precondition)

    moved = Chains(starts, warm.chains.iteration)
    if not can_ascend:
        moved, spent = executor.skip(moved, tuning, int(SEARCH_SHARE * earlier.num_warmup) + 1)
        warm.count(spent, executor.evaluation_work)
    ends = raised(moved.take(few).state)
    is_one = mode_search.are_connected(evaluate, raised, ends, warm.chains.take(few).state)
    _require(executor, is_one, "the posterior may have another mode")
    is_inside = mode_search.has_wider_region(evaluate, warm.chains.take(slice(NUM_RAYS)).state)
    _require(executor, not is_inside, "the posterior may have a wider region around its chains")
    arrived = ends.logdensity > level - convergence.NEGLIGIBLE
    _require(executor, arrived.mean() >= 0.5, "a quick search could not rule out other modes")


def _evaluate(warm: Warming, executor: Executor, positions: np.ndarray) -> State:
    warm.count(len(positions), executor.evaluation_work)
    return executor.evaluate(positions)


def _require(executor: Executor, holds: bool | np.bool_, reason: str) -> None:
    if not executor.coordinator.agree(bool(holds)):
        raise _MisfitError(reason)

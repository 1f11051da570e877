"""Warm up the chains of many data sets at once.

While chains travel from their starts, each adapts its own step size. Once they have arrived, all
take the steps that cross a quarter of a whitened Gaussian's orbit, and the number of steps doubles
until few trajectories are rejected. Every window refits the metric. Nothing here mixes data sets.
"""

from collections.abc import Generator
from typing import Any

import numpy as np

from mcjax.engine.many.slots import HandOver, Slots, StackedChains
from mcjax.engine.warmup import convergence
from mcjax.engine.warmup.starts import RADIUS_FACTORS, start_radius
from mcjax.geometry.metric import Dense
from mcjax.geometry.metric_fit import fit_metric, scale_change
from mcjax.geometry.points import as_rows
from mcjax.kernels.tuners.base import CONVERGED_SLACK, SEARCHING_SLACK
from mcjax.state import Transitions, concatenate, take

WINDOW_LENGTH, MAX_WINDOWS = 16, 32
# A shorter `num_warmup` leaves too few windows to settle anything.
MIN_WARMUP = 6 * WINDOW_LENGTH
# With this gain a step size can grow 600 times in a window, and shrink far more.
TRAVELLING_GAIN, TRAVELLING_STEPS = 2.0, 4
# On a whitened Gaussian, a trajectory of this length gives an independent draw.
TRAJECTORY_TIME = np.pi / 2
# A target that needs more steps is far from Gaussian, and gains from all that `sample` can do.
MIN_STEPS, MAX_STEPS = 2, 16
# Tuning is over when the metric holds, and the chains accept this often on average and at worst.
MEAN_ACCEPTANCE, WORST_ACCEPTANCE = 0.85, 0.4


def begin(slots: Slots, rows: np.ndarray) -> StackedChains:
    """Chains at the user's starts, or else dispersed around each data set's `init`."""
    call, shape = slots.call, (slots.num_chains, slots.layout.size)
    indices, generators = slots.stack.indices[rows], np.empty(len(rows), object)
    generators[:] = [
        np.random.default_rng(np.random.SeedSequence(call.seed, spawn_key=(index, 0)))
        for index in indices.tolist()
    ]
    centres = slots.job.inits.flat[indices, None] if call.starts is None else call.starts
    points = np.broadcast_to(centres, (len(rows), *shape)).astype(slots.layout.dtype, order="C")
    chains = slots.idle(rows, points.copy())
    state = chains.state
    for factor in RADIUS_FACTORS[: RADIUS_FACTORS.index(0) + 1] if call.starts is None else [0]:
        is_bad = ~np.isfinite(state.logdensity)
        if not len(todo := np.flatnonzero(is_bad.any(1))):
            break
        offsets = np.array([generator.uniform(-1, 1, shape) for generator in generators[todo]])
        tried = points[todo] + factor * start_radius(points[todo]) * offsets
        tried = np.where(is_bad[todo, :, None], tried, state.position[todo])
        for old, new in zip(state[:3], slots.evaluate(rows[todo], tried), strict=False):
            old[todo] = new
    steepness = np.linalg.norm(state.gradient.astype(float), axis=-1)
    return chains._replace(
        generators=generators,
        step_size=((1 + steepness) ** -0.5).astype(points.dtype),
        num_steps=np.full(len(rows), TRAVELLING_STEPS, np.int32),
        gain=np.full(len(rows), TRAVELLING_GAIN, points.dtype),
    )


def warm_up(slots: Slots, chains: StackedChains) -> Generator[HandOver, None, StackedChains]:
    """Yield the data sets that cannot be tuned here, and return the others, ready to sample."""
    has_start = np.isfinite(chains.state.logdensity).all(1)
    yield HandOver(chains.rows[~has_start], "some of its chains found no start")
    chains, tuned = take(chains, has_start), [take(chains, slice(0))]
    given = slots.call.settings.num_warmup
    num_windows = MAX_WINDOWS if given is None else given // WINDOW_LENGTH
    was_stuck = np.zeros(chains.step_size.shape, bool)
    init_height = _init_heights(slots, chains.rows)
    for window in range(num_windows):
        if not len(chains.rows):
            break
        length = WINDOW_LENGTH + (0 if window else (given or 0) % WINDOW_LENGTH)
        chains, made = slots.advance(chains, int(chains.num_warmup[0]), length)
        chains = chains._replace(num_warmup=chains.num_warmup + length)
        # A chain climbs far in a window's first half, so the second shows whether it has arrived.
        late = take(made, np.s_[:, length // 2 :])
        shortfall = convergence.mass_shortfall(made)
        lags, is_stuck = shortfall > 0, convergence.is_stuck(late, shortfall)
        has_arrived = ~lags.any(1) & convergence.has_arrived(late, ~lags)
        chains, is_settled = _retuned(chains, made, lags, has_arrived)
        chains, was_stuck = _restarted(chains, is_stuck & was_stuck, lags), is_stuck

        is_last = window == num_windows - 1
        is_settled &= given is None or is_last
        is_hard = ~is_settled & (is_last | (chains.num_steps > MAX_STEPS))
        misses_init = has_arrived & convergence.is_far_above(init_height, made)
        yield HandOver(chains.rows[misses_init], "its chains did not find the region of its init")
        is_settled, is_hard = is_settled & ~misses_init, is_hard & ~misses_init
        is_travelling = chains.gain > 0
        yield HandOver.of(
            take(chains, is_hard & ~is_travelling), "its posterior is far from Gaussian"
        )
        yield HandOver(chains.rows[is_hard & is_travelling], "its chains did not settle")
        tuned.append(take(chains, is_settled))
        goes_on = ~(is_settled | is_hard | misses_init)
        chains, was_stuck, init_height = take((chains, was_stuck, init_height), goes_on)
    return concatenate(tuned)


def _init_heights(slots: Slots, rows: np.ndarray) -> np.ndarray:
    """The log-density at each data set's `init`; -inf if the user gave the starts."""
    if slots.call.starts is not None or not len(rows):
        return np.full(len(rows), -np.inf)
    return slots.heights(rows, slots.job.inits.flat[slots.stack.indices[rows]])


def _retuned(
    chains: StackedChains, made: Transitions, lags: np.ndarray, has_arrived: np.ndarray
) -> tuple[StackedChains, np.ndarray]:
    """The tuning after a window, and for which data sets it is final."""
    dtype, was_travelling = chains.factor.dtype, chains.gain > 0
    factor, change = _refitted(chains, made, lags)
    is_judged = ~was_travelling & has_arrived & (change < convergence.METRIC_HOLDS)
    acceptance = made.info["acceptance_rate"].mean(1)
    accepts = (acceptance.mean(1) > MEAN_ACCEPTANCE) & (acceptance.min(1) > WORST_ACCEPTANCE)
    is_travelling = was_travelling & ~has_arrived | lags.any(1)
    num_steps = np.where(was_travelling, MIN_STEPS, chains.num_steps << (is_judged & ~accepts))
    # A step of size h covers the time 2 arctan(h / 2), as `leapfrog.trajectory` explains.
    common = 2 * np.tan(TRAJECTORY_TIME / num_steps / 2)[:, None]
    # A new metric changes the unit of the step sizes, so only their ratios carry over.
    own = np.minimum(chains.step_size / np.median(chains.step_size, axis=1, keepdims=True), 1)
    retuned = chains._replace(
        step_size=np.where(is_travelling[:, None], np.nan_to_num(own) / 2, common).astype(dtype),
        factor=factor,
        num_steps=np.where(is_travelling, TRAVELLING_STEPS, num_steps).astype(np.int32),
        gain=(TRAVELLING_GAIN * is_travelling).astype(dtype),
    )
    return retuned, is_judged & accepts


def _refitted(
    chains: StackedChains, made: Transitions, lags: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each data set's new metric, and the largest factor by which that changes a scale."""
    # A travelling chain's early points are the farthest out, and so are the lower chains.
    is_travelling, length, height = (
        chains.gain > 0,
        made.logdensity.shape[1],
        made.logdensity[:, -1],
    )
    is_good_chain = ~lags | (height >= np.median(height, axis=1, keepdims=True))
    is_good_draw = (np.arange(length) >= length // 2) | ~is_travelling[:, None]
    used = is_good_draw[:, :, None] & is_good_chain[:, None]
    slack = np.where(is_travelling, SEARCHING_SLACK, CONVERGED_SLACK)[:, None]
    old = Dense.of(chains.factor)
    new: Any = fit_metric(old, made.position, made.gradient, slack, used=used)
    gradient = as_rows(made.gradient)
    squares = (np.square(metric.whiten_gradient(gradient)).sum(1) for metric in (old, new))
    return new.factor, scale_change(*squares)


def _restarted(chains: StackedChains, is_lost: np.ndarray, lags: np.ndarray) -> StackedChains:
    """Copy lost chains from healthy ones, unless so many are lost that a search is needed."""
    num_restarts = chains.num_restarts + is_lost.sum(1)
    is_lost = is_lost & (2 * num_restarts < lags.shape[1])[:, None]
    healthy_first, own = np.argsort(lags, axis=1, kind="stable"), np.arange(lags.shape[1])
    donors = np.take_along_axis(healthy_first, own % (~lags).sum(1, keepdims=True), axis=1)
    source = np.arange(len(lags))[:, None], np.where(is_lost, donors, own)
    state, step_size = take((chains.state, chains.step_size), source)
    restarts = chains.num_restarts + is_lost.sum(1)
    return chains._replace(state=state, step_size=step_size, num_restarts=restarts)

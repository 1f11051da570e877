"""Warm up the chains of many data sets at once.

While chains travel from their starts, each adapts its own step size. Once they have arrived, all
take the steps that cross a quarter of a whitened Gaussian's orbit, and the number of steps doubles
until few trajectories are rejected. Every window refits the metric. Nothing here mixes data sets.
"""

from collections.abc import Generator

import numpy as np

from mcjax.engine.many.metrics import fit_factors, log_change
from mcjax.engine.many.outcomes import HandOver
from mcjax.engine.many.slots import Cohort, Slots, take
from mcjax.engine.warmup.convergence import NEGLIGIBLE, NEGLIGIBLE_PER_DIMENSION
from mcjax.engine.warmup.starts import RADIUS_FACTORS, start_radius
from mcjax.state import Transitions, concatenate

WINDOW_LENGTH, MAX_WINDOWS = 16, 32
# A shorter `num_warmup` leaves too few windows to settle anything.
MIN_WARMUP = 6 * WINDOW_LENGTH
# With this gain a step size can grow 600 times in a window, and shrink far more.
TRAVELLING_GAIN, TRAVELLING_STEPS = 2.0, 4
# On a whitened Gaussian, a trajectory of this length gives an independent draw.
TRAJECTORY_TIME = np.pi / 2
# A target that needs more steps is far from Gaussian, and gains from all that `sample` can do.
MIN_STEPS, MAX_STEPS = 2, 16
# Tuning is over when the chains accept this often, on average and in the worst chain, and a refit
# changes the log of the scales by at most this root mean square.
MEAN_ACCEPTANCE, WORST_ACCEPTANCE, SETTLED_CHANGE = 0.85, 0.4, 0.25
# A lagging chain is stuck if, at its present rate, it would need this many windows to catch up.
PATIENCE = 20


def begin(slots: Slots, rows: np.ndarray) -> Cohort:
    """Chains at the user's starts, or else dispersed around each data set's `init`."""
    call, shape = slots.call, (slots.num_chains, slots.layout.size)
    indices, generators = slots.group.indices[rows], np.empty(len(rows), object)
    generators[:] = [
        np.random.default_rng(np.random.SeedSequence(call.seed, spawn_key=(index, 0)))
        for index in indices.tolist()
    ]
    centres = slots.job.inits.flat[indices, None] if call.starts is None else call.starts
    points = np.broadcast_to(centres, (len(rows), *shape)).astype(slots.layout.dtype, order="C")
    cohort = slots.idle(rows, points.copy())
    state = cohort.state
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
    return cohort._replace(
        generators=generators,
        step_size=((1 + steepness) ** -0.5).astype(points.dtype),
        num_steps=np.full(len(rows), TRAVELLING_STEPS, np.int32),
        gain=np.full(len(rows), TRAVELLING_GAIN, points.dtype),
    )


def warm_up(slots: Slots, cohort: Cohort) -> Generator[HandOver, None, Cohort]:
    """Yield the data sets that cannot be tuned here, and return the others, ready to sample."""
    has_start = np.isfinite(cohort.state.logdensity).all(1)
    yield HandOver(cohort.rows[~has_start], "some of its chains found no start")
    cohort, tuned = take(cohort, has_start), [take(cohort, slice(0))]
    given = slots.call.settings.num_warmup
    num_windows = MAX_WINDOWS if given is None else given // WINDOW_LENGTH
    was_stuck = np.zeros(cohort.step_size.shape, bool)
    for window in range(num_windows):
        if not len(cohort.rows):
            break
        length = WINDOW_LENGTH + (0 if window else (given or 0) % WINDOW_LENGTH)
        cohort, made = slots.advance(cohort, int(cohort.num_warmup[0]), length)
        cohort = cohort._replace(num_warmup=cohort.num_warmup + length)
        gap, climb = _mass_shortfall(made), _climb(made)
        is_stuck = PATIENCE * climb < gap * np.where(gap > 0, 1, np.nan)
        cohort, is_settled = _retuned(cohort, made, gap > 0, climb)
        cohort, was_stuck = _restarted(cohort, is_stuck & was_stuck, gap > 0), is_stuck

        is_last = window == num_windows - 1
        is_settled &= given is None or is_last
        is_hard = ~is_settled & (is_last | (cohort.num_steps > MAX_STEPS))
        has_arrived = (cohort.gain == 0) & ~(gap > 0).any(1)
        yield HandOver.of(take(cohort, is_hard & has_arrived), "its posterior is far from Gaussian")
        yield HandOver(cohort.rows[is_hard & ~has_arrived], "its chains did not settle")
        tuned.append(take(cohort, is_settled))
        cohort, was_stuck = take((cohort, was_stuck), ~(is_settled | is_hard))
    return concatenate(tuned)


def _retuned(
    cohort: Cohort, made: Transitions, lags: np.ndarray, climb: np.ndarray
) -> tuple[Cohort, np.ndarray]:
    """The tuning after a window, and for which data sets it is final."""
    dtype, size = cohort.factor.dtype, cohort.factor.shape[-1]
    was_travelling, acceptance = cohort.gain > 0, made.info["acceptance_rate"].mean(2)
    has_arrived = ~lags.any(1) & (np.median(climb, axis=1) < np.sqrt(size / 2))

    # A travelling chain's early points are the farthest out, and so are the lower chains.
    height = made.logdensity[:, :, -1]
    counts = ~lags | (height >= np.median(height, axis=1, keepdims=True))
    is_late = np.arange(made.logdensity.shape[2]) >= made.logdensity.shape[2] // 2
    used = counts[:, :, None] & (is_late | ~was_travelling[:, None, None])
    factor = fit_factors(cohort.factor, made.position, made.gradient, used)

    is_judged = ~was_travelling & has_arrived & (log_change(cohort.factor, factor) < SETTLED_CHANGE)
    accepts = (acceptance.mean(1) > MEAN_ACCEPTANCE) & (acceptance.min(1) > WORST_ACCEPTANCE)
    is_travelling = was_travelling & ~has_arrived | lags.any(1)
    num_steps = np.where(was_travelling, MIN_STEPS, cohort.num_steps << (is_judged & ~accepts))
    # A step of size h covers the time 2 arctan(h / 2), as `leapfrog.trajectory` explains.
    common = 2 * np.tan(TRAJECTORY_TIME / num_steps / 2)[:, None]
    # A new metric changes the unit of the step sizes, so only their ratios carry over.
    own = np.minimum(cohort.step_size / np.median(cohort.step_size, axis=1, keepdims=True), 1)
    retuned = cohort._replace(
        step_size=np.where(is_travelling[:, None], np.nan_to_num(own) / 2, common).astype(dtype),
        factor=factor,
        num_steps=np.where(is_travelling, TRAVELLING_STEPS, num_steps).astype(np.int32),
        gain=(TRAVELLING_GAIN * is_travelling).astype(dtype),
    )
    return retuned, is_judged & accepts


def _restarted(cohort: Cohort, is_lost: np.ndarray, lags: np.ndarray) -> Cohort:
    """Copy lost chains from healthy ones, unless so many are lost that a search is needed."""
    num_restarts = cohort.num_restarts + is_lost.sum(1)
    is_lost = is_lost & (2 * num_restarts < lags.shape[1])[:, None]
    healthy_first, own = np.argsort(lags, axis=1, kind="stable"), np.arange(lags.shape[1])
    donors = np.take_along_axis(healthy_first, own % (~lags).sum(1, keepdims=True), axis=1)
    source = np.arange(len(lags))[:, None], np.where(is_lost, donors, own)
    state, step_size = take((cohort.state, cohort.step_size), source)
    restarts = cohort.num_restarts + is_lost.sum(1)
    return cohort._replace(state=state, step_size=step_size, num_restarts=restarts)


def _mass_shortfall(made: Transitions) -> np.ndarray:
    """`warmup.convergence.mass_shortfall` of each data set's chains."""
    half, size = made.logdensity.shape[2] // 2, made.position.shape[-1]
    height = made.logdensity[:, :, half:].mean(2, dtype=float)
    gradient = made.gradient[:, :, half:].astype(float)
    mass = height - np.log(np.einsum("scdk,scdk->sck", gradient, gradient) + 1e-300).sum(-1) / 2
    best = np.nan_to_num(mass, nan=-np.inf).argmax(1)[:, None]
    gap = np.fmin(*(np.take_along_axis(x, best, 1) - x for x in (mass, height)))
    return np.where(gap > NEGLIGIBLE + NEGLIGIBLE_PER_DIMENSION * size, gap, 0)


def _climb(made: Transitions) -> np.ndarray:
    """How much each chain's log-density rose from the window's third quarter to its fourth."""
    *_, third, fourth = np.array_split(made.logdensity.astype(float), 4, axis=2)
    return fourth.mean(2) - third.mean(2)

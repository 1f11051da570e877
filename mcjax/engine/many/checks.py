"""Diagnose many data sets: clear most of them at once, and judge the rest as `sample` would.

Each test in `suspects` stands for a check in `verdict`, and is true at least whenever that check
would have something to say. ESS and R-hat are left to the caller.
"""

from typing import NamedTuple

import numpy as np

from mcjax._util import precision
from mcjax.checks.judge import Verdict, judge
from mcjax.checks.mixing import FAR_APART
from mcjax.checks.numbers import HEAVY, tail_index
from mcjax.checks.observed import Observed
from mcjax.checks.probes import HEAVY_POWER
from mcjax.checks.tally import Tally
from mcjax.checks.trajectories import OFTEN
from mcjax.checks.unreached import EXPECTED_VISITS, MAX_POINTS
from mcjax.diagnostics.convergence import Convergence
from mcjax.diagnostics.divergences import NUM_LEVELS
from mcjax.engine.many.slots import Cohort, Slots, take
from mcjax.state import State
from mcjax.target.intervals import Interval


class Counts(NamedTuple):
    """The fields of a `Tally` for each data set. `failed` counts trajectories as `tried` does."""

    tried: np.ndarray
    diverged: np.ndarray
    failed: np.ndarray
    nonfinite: np.ndarray
    outside: np.ndarray
    acceptance: np.ndarray
    evaluations: np.ndarray

    def tally(self) -> Tally:
        """For the counts of a single data set."""
        tried, diverged = (np.pad(x, (0, NUM_LEVELS - len(x))) for x in self[:2])
        return Tally(tried, diverged, *(x.item() for x in self[3:]))


class Draws(NamedTuple):
    """What a cohort has sampled from the states `first`: arrays `(data set, chain, draw, ...)`."""

    first: State
    values: np.ndarray
    stats: dict[str, np.ndarray]
    counts: Counts


def suspects(slots: Slots, cohort: Cohort, draws: Draws) -> np.ndarray:
    """Which data sets need a closer look."""
    if not len(cohort.rows):
        return np.zeros(0, bool)
    first, last, counts, values = draws.first, cohort.state, draws.counts, draws.values
    points, height = (np.concatenate(x, axis=1) for x in zip(first[:2], last[:2], strict=True))
    is_still = first.position == last.position
    quantities = np.moveaxis(values, 0, 2).reshape(*values.shape[1:3], -1)
    tests = [
        counts.diverged.any(1) | (counts.nonfinite > 0),
        counts.outside > OFTEN * counts.tried.sum(1),
        is_still.all(1).any(1) | is_still.all(2).any(1),
        ~np.isfinite(values).all((1, 2, 3)),
        (tail_index(quantities) > HEAVY).reshape(len(values), -1).any(1),
        _disagree(draws.stats["lp"]),
        _is_coarse(slots, points, height),
        _falls_slowly(slots, cohort.rows, points, height),
        _has_far_mass(slots, cohort.rows, points, height, values[0, ..., 0].size),
    ]
    return np.logical_or.reduce(tests)


def judge_one(slots: Slots, cohort: Cohort, draws: Draws, found: Convergence) -> Verdict:
    """The verdict on a single data set, whose arrays have no leading axis."""
    call, rows = slots.call, np.array([cohort.rows])

    def record(points: np.ndarray) -> np.ndarray:
        values = slots.record(rows, points.reshape(1, -1, points.shape[-1]))
        return values.reshape(*points.shape[:2], -1)

    observed = Observed(
        names=call.recorder.layout.names(),
        values=draws.values,
        stats=draws.stats,
        convergence=found,
        num_draws=draws.values.shape[1],
        num_superchains=None,
        tally=draws.counts.tally(),
        kernel=call.kernel,
        layout=slots.layout,
        first=draws.first,
        last=cohort.state,
        tracked=call.recorder.is_tracking,
        evaluate=lambda points: take(slots.evaluate(rows, points[None]), 0),
        record=record,
        best_mode_was_rare=False,
    )
    return judge(observed, slots.job.goal.target_ess)


def _disagree(logdensity: np.ndarray) -> np.ndarray:
    """Whether the halves of the chains differ in their log-density."""
    length = max(logdensity.shape[2] // 2, 1)
    halves = np.concatenate([logdensity[..., :length], logdensity[..., -length:]], 1, dtype=float)
    return 1 + halves.mean(2).var(1, ddof=1) / halves.var(2).mean(1) > FAR_APART**2


def _is_coarse(slots: Slots, points: np.ndarray, height: np.ndarray) -> np.ndarray:
    """Whether rounding comes near to distorting the log-density or the position."""
    limit = precision.COARSE / 2
    is_coarse = np.spacing(abs(height).max(1)) > limit
    is_coarse |= (np.spacing(abs(points).max(1)) > limit * np.ptp(points, axis=1) / 4).any(1)
    for leaf in slots.layout.leaves:
        if leaf.constraint and leaf.stop > leaf.start:
            free = leaf.free(points)
            rounded, exact = (leaf.constraint.constrain(x) for x in (free, free.astype(float)))
            step, spread = np.sqrt(12 * np.square(rounded - exact).mean(1)), exact.std(1)
            is_coarse |= ((step > limit * spread) & (spread > 0)).reshape(len(points), -1).any(1)
    return is_coarse


def _falls_slowly(
    slots: Slots, rows: np.ndarray, points: np.ndarray, height: np.ndarray
) -> np.ndarray:
    """Whether much mass lies ten times farther out, along any one coordinate or along all."""
    offsets = points - np.median(points, axis=1, keepdims=True)
    doubt = abs(offsets).max(1) / np.median(abs(offsets), axis=1)
    outermost = abs(offsets).argmax(1)
    outermost = np.hstack([outermost, np.take_along_axis(outermost, doubt.argmax(1)[:, None], 1)])
    chosen = np.arange(len(rows))[:, None], outermost
    masks = np.vstack([np.eye(slots.layout.size), np.ones(slots.layout.size)])
    farther = slots.evaluate(rows, points[chosen] + 9 * masks * offsets[chosen]).logdensity
    return ((height[chosen] - farther) / np.log(10) - masks.sum(1) < HEAVY_POWER).any(1)


def _has_far_mass(
    slots: Slots, rows: np.ndarray, points: np.ndarray, height: np.ndarray, num_draws: int
) -> np.ndarray:
    """Whether chains that all lie in one half of an interval may have missed mass in the other."""
    points, height = points[:, :MAX_POINTS], height[:, :MAX_POINTS]
    is_one_sided = (points > 0).all(1) | (points < 0).all(1)
    has_mass = np.zeros(len(rows), bool)
    for leaf in slots.layout.leaves:
        if not isinstance(interval := leaf.constraint, Interval):
            continue
        is_bounded = np.broadcast_to(np.isfinite(interval.upper - interval.lower), leaf.shape)
        for index in leaf.start + np.flatnonzero(is_bounded):
            if (own := is_one_sided[:, index]).any():
                mirrored = np.where(np.arange(slots.layout.size) == index, -points, points)[own]
                odds = np.exp(slots.evaluate(rows[own], mirrored).logdensity - height[own])
                has_mass[own] |= odds.mean(1) * num_draws > EXPECTED_VISITS / 2
    return has_mass

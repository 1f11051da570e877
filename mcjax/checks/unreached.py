"""Ask the density whether it has mass that the chains had no way to reach."""

from collections.abc import Iterator

import jax
import numpy as np

from mcjax.checks.observed import Finding, Observed, flagged
from mcjax.diagnosis import Problem, listed
from mcjax.jaxpr.program import Program
from mcjax.target.intervals import Interval

# Each check probes at most so many coordinates, from at most so many states.
MAX_AXES, MAX_POINTS = 32, 32
# A region matters if the draws should have visited it this often.
EXPECTED_VISITS = 10
# Offsets from the centre of the draws are multiplied by these, to look beyond a proposal.
FACTORS = np.array([-1, 1.5, -1.5, 3, -3])


def check_far_bound(observed: Observed) -> Iterator[Finding]:
    """Chains beside one end of an interval cannot get to the other, which for an angle is near."""
    layout = observed.layout
    points, height = (x[:, :MAX_POINTS] for x in observed.ends[:2])
    is_bounded = np.zeros(layout.size, bool)
    for leaf in layout.leaves:
        if isinstance(interval := leaf.constraint, Interval):
            is_finite = np.isfinite(interval.upper - interval.lower)
            is_bounded[leaf.start : leaf.stop] = np.broadcast_to(is_finite, leaf.shape).ravel()
    # In the flat vector an interval's middle is zero, so a change of sign gives the mirror image.
    is_suspect = is_bounded & ((points > 0).all(1) | (points < 0).all(1))
    nearest_ends = np.argsort(np.where(is_suspect, -abs(points).max(1), np.inf), axis=1)
    blamed: dict[int, list[str]] = {}
    for rank in range(min(is_suspect.sum(1).max(), MAX_AXES)):
        data_sets = np.flatnonzero(is_suspect.sum(1) > rank)
        indices = nearest_ends[data_sets, rank]
        is_mirrored = (np.arange(layout.size) == indices[:, None])[:, None]
        mirrored = np.where(is_mirrored, -points[data_sets], points[data_sets])
        odds = _odds(observed.heights(data_sets[:, None], mirrored), height[data_sets])
        has_mass = odds * observed.smallest_ess[data_sets] > EXPECTED_VISITS
        for data_set, index in zip(data_sets[has_mass].tolist(), indices[has_mass], strict=True):
            if not _has_crossed(observed, data_set, index):
                blamed.setdefault(data_set, []).append(layout.names()[index])
    cause = "the density has mass beside the other bound as well, which no chain reached."
    remedy = (
        "If this is an angle, use constraints.circular. If not, use "
        "kernel=mcjax.kernels.tempered(mcjax.kernels.hmc())."
    )
    for data_set, names in blamed.items():
        yield Finding(data_set, Problem("modes", listed(names), cause, remedy))


def _has_crossed(observed: Observed, data_set: int, index: int) -> bool:
    """Whether some draws lie in each half of an interval, or the density is high between them."""
    points, height = (x[data_set, :MAX_POINTS] for x in observed.ends[:2])
    middle = np.where(np.arange(observed.layout.size) == index, 0, points)
    name = observed.layout.names()[index]
    if name in observed.names:
        column = observed.names.index(name)
        values = observed.values[data_set, ..., column]
        return bool(values.min() < observed.record(data_set, middle)[0, column] < values.max())
    odds = _odds(observed.heights(data_set, middle), height)
    return bool(odds * observed.smallest_ess[data_set] > 1)


def check_proposal(observed: Observed) -> Iterator[Finding]:
    """A proposal that ignores where the chain is must cover the whole target."""
    layout = observed.layout
    if not (proposals := observed.kernel._fixed_proposals(layout)):
        return
    # The probes are `(data set, factor, axis, point, size)`.
    points, height = (x[:, None, None, :MAX_POINTS] for x in observed.ends[:2])
    offsets = points - np.median(points, axis=-2, keepdims=True)
    axes = np.eye(min(layout.size, MAX_AXES), layout.size)
    probes = points + (FACTORS - 1)[:, None, None, None] * axes[:, None] * offsets
    probes = np.where(layout.discrete, probes.round(), probes).astype(layout.dtype)
    flat = probes.reshape(-1, layout.size)
    log_proposal = Program(jax.vmap(lambda x: sum(f(x) for f in proposals)), flat)(flat)
    is_barred = ~(np.asarray(log_proposal) > -np.inf).reshape(probes.shape[:-1])
    if not is_barred.any():
        return
    heights = np.full(is_barred.shape, -np.inf)
    heights[is_barred] = observed.heights(is_barred.nonzero()[0], probes[is_barred])
    is_missed = _odds(heights, height).mean(1) * observed.smallest_ess[:, None] > 1
    cause = "the target has mass where the proposal has none, so the draws leave it out."
    remedy = "Use a proposal that covers the target, or declare the bounds in constraints=."
    for data_set in flagged(is_missed):
        names = np.array(layout.names()[: len(axes)])[is_missed[data_set]]
        yield Finding(data_set, Problem("outside_proposal", listed(names), cause, remedy))


def _odds(there: np.ndarray, here: np.ndarray) -> np.ndarray:
    """The ratio of two densities, from their logs, on average over the last axis."""
    return np.exp(np.nan_to_num(there - here, nan=-np.inf)).mean(-1)

"""Ask the density whether it has mass that the chains had no way to reach."""

from collections.abc import Iterator

import jax
import numpy as np

from mcjax._util.messages import listed
from mcjax.checks.observed import Finding, Observed
from mcjax.diagnosis import Problem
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
    points, height = (x[:MAX_POINTS] for x in observed.ends[:2])
    is_bounded = np.zeros(layout.size, bool)
    for leaf in layout.leaves:
        if isinstance(interval := leaf.constraint, Interval):
            is_finite = np.isfinite(interval.upper - interval.lower)
            is_bounded[leaf.start : leaf.stop] = np.broadcast_to(is_finite, leaf.shape).ravel()
    # In the flat vector an interval's middle is zero, so a change of sign gives the mirror image.
    is_one_sided = (points > 0).all(0) | (points < 0).all(0)
    nearest_ends = np.argsort(-abs(points).max(0))
    blamed = []
    for index in nearest_ends[(is_bounded & is_one_sided)[nearest_ends]][:MAX_AXES]:
        mirrored = np.where(np.arange(layout.size) == index, -points, points)
        odds = np.exp(np.nan_to_num(observed.heights(mirrored) - height, nan=-np.inf)).mean()
        if odds * observed.smallest_ess > EXPECTED_VISITS and not _has_crossed(observed, index):
            blamed.append(layout.names()[index])
    if blamed:
        cause = "the density has mass beside the other bound as well, which no chain reached."
        remedy = (
            "If this is an angle, use constraints.circular. If not, use "
            "kernel=mcjax.kernels.tempered(mcjax.kernels.hmc())."
        )
        yield Finding(Problem("modes", listed(blamed), cause, remedy))


def _has_crossed(observed: Observed, index: int) -> bool:
    """Whether some draws lie in each half of an interval, or the density is high between them."""
    points, height = (x[:MAX_POINTS] for x in observed.ends[:2])
    middle = np.where(np.arange(observed.layout.size) == index, 0, points)
    odds = np.exp(np.nan_to_num(observed.heights(middle) - height, nan=-np.inf)).mean()
    name = observed.layout.names()[index]
    if name in observed.names:
        column = observed.names.index(name)
        cut, values = observed.record(middle[None])[0, 0, column], observed.values[..., column]
        return bool(values.min() < cut < values.max())
    return bool(odds * observed.smallest_ess > 1)


def check_proposal(observed: Observed) -> Iterator[Finding]:
    """A proposal that ignores where the chain is must cover the whole target."""
    layout = observed.layout
    points, height = (x[:MAX_POINTS] for x in observed.ends[:2])
    if not (proposals := observed.kernel._fixed_proposals(layout)):
        return
    offsets = points - np.median(points, axis=0)
    axes = np.eye(min(layout.size, MAX_AXES), layout.size)
    probes = points + (FACTORS - 1)[:, None, None, None] * axes[:, None] * offsets
    probes = np.where(layout.discrete, probes.round(), probes).astype(layout.dtype)
    flat = probes.reshape(-1, layout.size)
    log_proposal = Program(jax.vmap(lambda x: sum(f(x) for f in proposals)), flat)(flat)
    is_barred = ~(np.asarray(log_proposal) > -np.inf)
    if not is_barred.any():
        return
    heights = np.full(len(flat), -np.inf)
    heights[is_barred] = np.nan_to_num(observed.heights(flat[is_barred]), nan=-np.inf)
    odds = np.exp(heights.reshape(probes.shape[:-1]) - height).mean((0, 2))
    if (missed := odds * observed.smallest_ess > 1).any():
        cause = "the target has mass where the proposal has none, so the draws leave it out."
        remedy = "Use a proposal that covers the target, or declare the bounds in constraints=."
        names = np.array(layout.names()[: len(axes)])[missed]
        yield Finding(Problem("outside_proposal", listed(names), cause, remedy))

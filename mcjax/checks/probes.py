"""Ask the density itself about what no draws can show: its far tails, and its gradient."""

from collections.abc import Iterator

import numpy as np

from mcjax._util import precision
from mcjax.checks.numbers import heavy_tails
from mcjax.checks.observed import Finding, Observed, flagged
from mcjax.diagnosis import Problem, listed
from mcjax.state import take

# A ray goes out tenfold at a time from the chains' own range, for as long as it looks heavy.
MAX_RAYS, MAX_DECADES = 6, 5
# Where the mass beyond r falls like r**-power, a power of 0 is improper, and one of 2 or less
# leaves no variance. A Cauchy's is 1.
IMPROPER_POWER, HEAVY_POWER = 0.1, 2.05
# A density has no top if it rises along a ray that doubles this many times, or until it overflows.
DOUBLINGS = 55
# A slope is wrong if it is off by this share at every difference step, at most of the points.
WRONG_SLOPE, NUM_POINTS = 0.1, 4
IMPROPER_REMEDY = (
    "Give these parameters proper priors, or declare their bounds in constraints=. Check the sign "
    "too: logdensity is the log of a density, not a loss or an energy."
)


def check_far_tails(observed: Observed) -> Iterator[Finding]:
    """Chains seldom go far into a heavy tail, so their draws make it look light.

    This follows rays outward, along the few coordinates most in doubt and along all at once,
    and measures how fast the mass falls.
    """
    layout, (points, height) = observed.layout, observed.ends[:2]
    offsets = (points - np.median(points, axis=1, keepdims=True)) * ~layout.discrete
    distances = np.abs(offsets)
    doubt = np.nan_to_num(distances.max(1) / np.median(distances, axis=1), posinf=0)
    axes = np.argsort(-doubt, axis=1)[:, :MAX_RAYS]
    # A ray is one chain's position, with a part of its offset from the centre magnified.
    masks = np.concatenate([axes[..., None] == np.arange(layout.size), (doubt > 0)[:, None]], 1)
    masks &= (doubt > 0)[:, None]
    outermost = np.take_along_axis(distances.argmax(1), np.hstack([axes, axes[:, :1]]), 1)
    chosen = np.arange(len(points))[:, None], outermost
    power = _tail_power(observed, points[chosen], height[chosen], offsets[chosen] * masks, masks)

    for data_set in flagged(power < HEAVY_POWER):
        names, own_power = np.array(layout.names()), power[data_set]
        if (improper := own_power < IMPROPER_POWER).any():
            subject = listed(names[_blamed(masks[data_set], improper)])
            cause = "the density does not fall off far from the draws, so it is improper."
            yield Finding(data_set, Problem("improper", subject, cause, IMPROPER_REMEDY))
            continue
        is_free = np.repeat([leaf.constraint is None for leaf in layout.leaves], layout.sizes)
        blamed = names[_blamed(masks[data_set], own_power < HEAVY_POWER) & is_free]
        if len(blamed) and not observed.tracked:
            yield Finding(data_set, heavy_tails(blamed, 1 / own_power.min()))


def _tail_power(
    observed: Observed, starts: np.ndarray, height: np.ndarray, steps: np.ndarray, masks: np.ndarray
) -> np.ndarray:
    """For each `(data set, ray)`, the highest power by which the mass was seen to fall."""
    dimensions, height = masks.sum(2), height.astype(float)
    power = np.where(dimensions > 0, -np.inf, np.inf)
    for decade in range(1, MAX_DECADES + 1):
        if not (going := power < HEAVY_POWER).any():
            break
        ends = starts[going] + steps[going] * (10.0**decade - 1)
        farther = observed.heights(going.nonzero()[0], ends)
        fall = np.nan_to_num((height[going] - farther) / np.log(10), nan=np.inf)
        height[going] = farther
        power[going] = np.maximum(power[going], fall - dimensions[going])
    return power


def explain_by_endless_rise(observed: Observed, data_set: int) -> Iterator[Problem]:
    """Chains that climb a density with no top end frozen, far out. Follow them further."""
    layout = observed.layout
    best = observed.last.position[data_set, np.argmax(observed.last.logdensity[data_set])]
    factors = np.where(layout.discrete, 1, 2.0 ** np.arange(DOUBLINGS + 1)[:, None])
    heights = observed.heights(data_set, best * factors)
    heights = heights[np.isfinite(heights).cumprod() > 0]
    overflows = heights.max(initial=0) > np.finfo(layout.dtype).max ** 0.25
    if (np.diff(heights) > 0).all() and (len(heights) > DOUBLINGS or overflows):
        yield Problem(
            "improper",
            layout.names()[int(np.argmax(abs(best) * ~layout.discrete))],
            "the log-density keeps rising without bound, so it is improper.",
            IMPROPER_REMEDY,
        )


def explain_by_gradient(observed: Observed, data_set: int) -> Iterator[Problem]:
    """Compare the gradient with differences of the density, along a few coordinates."""
    state, layout = take(observed.last, data_set), observed.layout
    if state.gradient is None or layout.discrete.any():
        return
    points, slopes = state.position[:NUM_POINTS], state.gradient[:NUM_POINTS]
    steepness = np.sqrt(np.square(state.gradient[:256], dtype=float).mean(0))
    scale = np.fmin(np.std(state.position[:256], axis=0, dtype=float), 1 / steepness)
    # The first and last coordinates of every leaf, as a wrong rule spoils a whole array.
    axes = np.unique([i for x in layout.leaves if x.stop > x.start for i in (x.start, x.stop - 1)])
    axes = np.union1d(axes[:16], np.arange(min(layout.size, 8)))
    steps = np.zeros((len(axes), 3, 1, layout.size))
    steps[np.arange(len(axes)), :, 0, axes] = scale[axes, None] * [1e-1, 1e-2, 1e-4]
    probes = np.stack([points + steps, points - steps]).astype(layout.dtype)
    above, below = observed.heights(data_set, probes).astype(float)
    width = (probes[0] - probes[1]).sum(-1, dtype=float)
    claimed = slopes.T[axes, None] * width
    rounding = 20 * np.spacing(np.abs(state.logdensity[:NUM_POINTS]))
    error = np.abs(above - below - claimed)
    agrees = error < WRONG_SLOPE * np.maximum(np.abs(above - below), np.abs(claimed))
    decisive = error > rounding
    wrong = ((~agrees).all(1) & decisive[:, :2].all(1)).mean(1) > 0.6
    if wrong.any():
        yield Problem(
            "wrong_gradient",
            listed(np.array(layout.names())[axes[wrong]]),
            "the gradient does not match how the log-density changes.",
            precision.remedy(
                layout.dtype,
                "check any custom_jvp, custom_vjp, stop_gradient or rounding, or use a "
                "gradient-free kernel such as mcjax.kernels.slice_sampler()",
            ),
        )


def _blamed(masks: np.ndarray, failed: np.ndarray) -> np.ndarray:
    """The coordinates of the failed rays along one axis, or else those of the ray along all."""
    return masks[:-1][failed[:-1]].any(0) if failed[:-1].any() else masks[-1]

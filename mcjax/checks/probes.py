"""Ask the density itself about what no draws can show: its far tails, and its gradient."""

from collections.abc import Iterator

import numpy as np

from mcjax._util import precision
from mcjax._util.messages import listed
from mcjax.checks.numbers import heavy_tails
from mcjax.checks.observed import Finding, Observed
from mcjax.diagnosis import Problem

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
    layout = observed.layout
    points, height = observed.ends[:2]
    centre = np.median(points, axis=0)
    offsets = (points - centre) * ~layout.discrete
    farthest = offsets[np.abs(offsets).argmax(0), np.arange(layout.size)]
    doubt = np.nan_to_num(np.abs(farthest) / np.median(np.abs(offsets), axis=0), posinf=0)
    axes = [int(i) for i in np.argsort(-doubt)[:MAX_RAYS] if doubt[i] > 0]
    if not axes:
        return
    # A ray is one chain's position, with a part of its offset from the centre magnified.
    outermost = [np.abs(offsets[:, i]).argmax() for i in [*axes, axes[0]]]
    masks = np.zeros((len(outermost), layout.size), bool)
    masks[np.arange(len(axes)), axes], masks[-1] = True, doubt > 0
    height, power = height[outermost].astype(float), np.full(len(masks), -np.inf)
    for decade in range(1, MAX_DECADES + 1):
        if not (going := power < HEAVY_POWER).any():
            return
        ends = points[outermost] + offsets[outermost] * masks * (10.0**decade - 1)
        farther = observed.heights(ends[going])
        fall = np.nan_to_num((height[going] - farther) / np.log(10), nan=np.inf)
        height[going] = farther
        power[going] = np.maximum(power[going], fall - masks[going].sum(1))

    names = np.array(layout.names())
    if (improper := power < IMPROPER_POWER).any():
        yield Finding(
            Problem(
                "improper",
                listed(names[_blamed(masks, improper)]),
                "the density does not fall off far from the draws, so it is improper.",
                IMPROPER_REMEDY,
            )
        )
    elif (heavy := power < HEAVY_POWER).any():
        free = np.repeat([leaf.constraint is None for leaf in layout.leaves], layout.sizes)
        blamed = names[_blamed(masks, heavy) & free]
        if len(blamed) and not observed.tracked:
            yield Finding(heavy_tails(blamed, 1 / power[heavy].min()))


def check_bounded(observed: Observed) -> Iterator[Finding]:
    """Chains that climb a density with no top end frozen, far out. Follow them further."""
    layout, state = observed.layout, observed.last
    best = int(np.argmax(state.logdensity))
    factors = np.where(layout.discrete, 1, 2.0 ** np.arange(DOUBLINGS + 1)[:, None])
    heights = observed.heights(state.position[best] * factors)
    heights = heights[np.isfinite(heights).cumprod() > 0]
    overflows = heights.max(initial=0) > np.finfo(layout.dtype).max ** 0.25
    if (np.diff(heights) > 0).all() and (len(heights) > DOUBLINGS or overflows):
        yield Finding(
            Problem(
                "improper",
                layout.names()[int(np.argmax(abs(state.position[best]) * ~layout.discrete))],
                "the log-density keeps rising without bound, so it is improper.",
                IMPROPER_REMEDY,
            )
        )


def check_gradient(observed: Observed) -> Iterator[Finding]:
    """Compare the gradient with differences of the density, along a few coordinates."""
    state, layout = observed.last, observed.layout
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
    heights = observed.heights(probes.reshape(-1, layout.size))
    above, below = heights.reshape(probes.shape[:-1]).astype(float)
    width = (probes[0] - probes[1]).sum(-1, dtype=float)
    claimed = slopes.T[axes, None] * width
    rounding = 20 * np.spacing(np.abs(state.logdensity[:NUM_POINTS]))
    error = np.abs(above - below - claimed)
    agrees = error < WRONG_SLOPE * np.maximum(np.abs(above - below), np.abs(claimed))
    decisive = error > rounding
    wrong = ((~agrees).all(1) & decisive[:, :2].all(1)).mean(1) > 0.6
    if wrong.any():
        yield Finding(
            Problem(
                "wrong_gradient",
                listed(np.array(layout.names())[axes[wrong]]),
                "the gradient does not match how the log-density changes.",
                precision.remedy(
                    layout.dtype,
                    "check any custom_jvp, custom_vjp, stop_gradient or rounding, or use a "
                    "gradient-free kernel such as mcjax.kernels.slice_sampler()",
                ),
            )
        )


def _blamed(masks: np.ndarray, failed: np.ndarray) -> np.ndarray:
    """The coordinates of the failed rays along one axis, or else those of the ray along all."""
    return masks[:-1][failed[:-1]].any(0) if failed[:-1].any() else masks[-1]

"""Are the numbers fit to average: finite, well resolved, and light-tailed enough?"""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from mcjax._util import precision
from mcjax._util.messages import listed
from mcjax._util.precision import COARSE
from mcjax.checks.observed import Finding, Observed
from mcjax.diagnosis import Problem
from mcjax.diagnostics.quantities import map_quantities
from mcjax.target.layout import Layout, scalar_names

# A tail index of 1 is a Cauchy tail; above 0.5 the variance is infinite. Log-normal tails,
# which are harmless, look as heavy as 0.6 in a sample.
HEAVY = 0.75
TAIL_SHARE, MIN_TAIL, MAX_SAMPLE = 0.025, 20, 8192
# A scalar levels off if this share of points, so many times farther out, give it the same value.
LEVEL_SHARE, FAR = 0.1, 1e5


def check_finite(observed: Observed) -> Iterator[Finding]:
    # Diagnostics are NaN for a constant too, so only those few need a second look.
    unknown = np.isnan(observed.convergence.ess_bulk)
    unknown[unknown] = ~np.isfinite(observed.values[..., unknown]).all((0, 1))
    if unknown.any():
        cause = "some draws are NaN or infinite."
        remedy = "Check track= for invalid operations, and that the density is proper."
        yield Finding(Problem("nonfinite_draws", listed(observed.named(unknown)), cause, remedy))


def check_precision(observed: Observed) -> Iterator[Finding]:
    layout, positions = observed.layout, observed.ends.position
    size = np.median(np.abs(observed.last.logdensity))
    yield from map(Finding, precision.size_problems("lp", size))
    resolution = np.spacing(np.abs(positions).max(0))
    spread = np.ptp(positions, axis=0) / 4
    spread = np.where(spread > 0, spread, 1)  # frozen, which rounding may explain if it is coarse
    is_coarse = np.where(layout.discrete, resolution > 1, resolution > COARSE * spread)
    names = list(np.array(layout.names())[is_coarse]) if is_coarse.any() else []
    advice = "sample the difference from a typical value"
    if not names and (names := list(_coarse_when_constrained(layout, positions))):
        advice = "give bounds that are not far wider than the spread, or leave them out"
    if names:
        cause = f"{layout.dtype} rounds values of this size too coarsely for their spread."
        remedy = precision.remedy(layout.dtype, advice)
        yield Finding(Problem("precision", listed(names), cause, remedy))


def _coarse_when_constrained(layout: Layout, positions: np.ndarray) -> Iterator[str]:
    """The scalars that a constraint rounds, as it does if it measures them from a far bound."""
    for leaf in layout.leaves:
        if leaf.constraint and leaf.stop > leaf.start:
            free = leaf.free(positions)
            with np.errstate(all="ignore"):
                rounded, exact = (leaf.constraint.constrain(x) for x in (free, free.astype(float)))
                # Rounding to steps of s errs by s / sqrt(12).
                step = math.sqrt(12) * np.sqrt(np.square(rounded - exact).mean(0))
                # Beside a bound, values may pile up on one float and still be right.
                is_coarse = (step > COARSE * exact.std(0)) & leaf.constraint.contains(rounded).all()
            yield from np.array(scalar_names(leaf.name, leaf.shape))[
                (is_coarse & (exact.std(0) > 0)).ravel()
            ]


def check_tails(observed: Observed) -> Iterator[Finding]:
    index = tail_index(observed.values)
    # Chains explore a log-transformed tail well. They make only a few long trips into a raw
    # one, which makes its index noisy, and the density's own probes judge it better.
    leaves = observed.layout.leaves
    raw = [x.constraint is None for x in leaves for _ in range(math.prod(x.shape))]
    heavy = index > (HEAVY if observed.tracked else np.where(raw, 1.1, HEAVY))
    if heavy.any() and (heavy := heavy & ~_is_bounded(observed)).any():
        yield Finding(heavy_tails(observed.named(heavy), index[heavy].max()))


def _is_bounded(observed: Observed) -> np.ndarray:
    """Which recorded scalars level off far from the draws, at both ends, as a probability does."""
    points = observed.ends.position
    centre = np.median(points, axis=0)
    offsets = (points - centre) * ~observed.layout.discrete * FAR
    with np.errstate(all="ignore"):
        far = observed.record(np.stack([points + offsets, points - offsets]).astype(points.dtype))
    far, values = np.concatenate(far), observed.values
    low, high = np.fmin.reduce(far), np.fmax.reduce(far)
    levels_off = np.minimum((far == low).mean(0), (far == high).mean(0)) > LEVEL_SHARE
    encloses = (low <= values.min((0, 1))) & (values.max((0, 1)) <= high)
    return levels_off & encloses & np.isfinite(low) & np.isfinite(high)


def heavy_tails(names: Iterable[str], index: float) -> Problem:
    return Problem(
        "heavy_tails",
        listed(names),
        f"the tails are too heavy for a finite variance (index {index:.2f}; a Cauchy's is 1), so "
        "the sd, and the error of the mean, mean nothing.",
        "Report quantiles, record a tamer function with track= (a log or an arctan), or use a "
        "prior with lighter tails.",
    )


def tail_index(values: np.ndarray) -> np.ndarray:
    """Hill's estimate of the Pareto index k of each scalar of `(chain, draw, k)` values.

    It is the smaller of two, from the tail and from its outer third: a power law is heavy at
    every depth, while a rare second component is heavy only where it begins.
    """
    num_chains, num_draws, count = values.shape
    stride = -(-num_chains * num_draws // MAX_SAMPLE)
    values = values[:: -(-stride // num_draws), :: min(stride, num_draws)]
    tail = int(TAIL_SHARE * values.shape[0] * values.shape[1])
    if tail < MIN_TAIL:
        return np.zeros(count)

    def hill(block: np.ndarray) -> np.ndarray:
        sample = block.reshape(len(block), -1)
        sample -= np.median(sample[:, :: max(1, sample.shape[1] // 500)], axis=1, keepdims=True)
        logs = np.log(np.sort(np.partition(abs(sample), -tail)[:, -tail:]))
        return np.minimum(*((x - x[:, :1]).mean(1) for x in (logs, logs[:, -tail // 3 :])))

    index = map_quantities(hill, values)
    return np.where(np.isfinite(index), index, 0.0)

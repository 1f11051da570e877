"""Are the numbers fit to average: finite, well resolved, and light-tailed enough?"""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from mcjax._util import precision
from mcjax._util.precision import COARSE
from mcjax.checks.observed import Finding, Observed, flagged
from mcjax.diagnosis import Problem, listed
from mcjax.diagnostics.quantities import map_quantities
from mcjax.target.layout import Leaf, scalar_names

# A tail index of 1 is a Cauchy tail; above 0.5 the variance is infinite. Log-normal tails,
# which are harmless, look as heavy as 0.6 in a sample.
HEAVY = 0.75
# Chains explore a log-transformed tail well. They make only a few long trips into a raw one, which
# makes its index noisy, and the density's own probes judge it better.
HEAVY_IF_RAW = 1.1
TAIL_SHARE, MIN_TAIL, MAX_SAMPLE = 0.025, 20, 8192
# A scalar levels off if this share of points, so many times farther out, give it the same value.
LEVEL_SHARE, FAR = 0.1, 1e5


def check_finite(observed: Observed) -> Iterator[Finding]:
    # Diagnostics are NaN for a constant too, so only those few need a second look.
    is_unknown = np.isnan(observed.convergence.ess_bulk)
    for data_set in flagged(is_unknown):
        is_broken = is_unknown[data_set]
        is_broken[is_broken] = ~np.isfinite(observed.values[data_set][..., is_broken]).all((0, 1))
        if is_broken.any():
            subject, cause = listed(observed.named(is_broken)), "some draws are NaN or infinite."
            remedy = "Check track= for invalid operations, and that the density is proper."
            yield Finding(data_set, Problem("nonfinite_draws", subject, cause, remedy))


def check_logdensity_precision(observed: Observed) -> Iterator[Finding]:
    size = np.median(np.abs(observed.last.logdensity), axis=1)
    for data_set in flagged(precision.is_too_large(size)):
        yield from (Finding(data_set, x) for x in precision.size_problems("lp", size[data_set]))


def check_position_precision(observed: Observed) -> Iterator[Finding]:
    layout, positions = observed.layout, observed.ends.position

    def finding(data_set: int, names: Iterable[str], advice: str) -> Finding:
        cause = f"{layout.dtype} rounds values of this size too coarsely for their spread."
        remedy = precision.remedy(layout.dtype, advice)
        return Finding(data_set, Problem("precision", listed(names), cause, remedy))

    resolution = np.spacing(np.abs(positions).max(1))
    spread = np.ptp(positions, axis=1) / 4
    spread = np.where(spread > 0, spread, 1)  # frozen, which rounding may explain if it is coarse
    is_coarse = np.where(layout.discrete, resolution > 1, resolution > COARSE * spread)
    for data_set in flagged(is_coarse):
        names = np.array(layout.names())[is_coarse[data_set]]
        yield finding(data_set, names, "sample the difference from a typical value")

    rounded_later: dict[int, list[str]] = {}
    for leaf in (x for x in layout.leaves if x.constraint and x.stop > x.start):
        is_rounded = _is_coarse_when_constrained(leaf, positions) & ~is_coarse.any(1)[:, None]
        for data_set in flagged(is_rounded):
            names = np.array(scalar_names(leaf.name, leaf.shape))[is_rounded[data_set]]
            rounded_later.setdefault(data_set, []).extend(names)
    advice = "give bounds that are not far wider than the spread, or leave them out"
    yield from (finding(*entry, advice) for entry in rounded_later.items())


def _is_coarse_when_constrained(leaf: Leaf, positions: np.ndarray) -> np.ndarray:
    """Which scalars a constraint rounds, as it does if it measures them from a far bound."""
    assert leaf.constraint is not None
    free, count = leaf.free(positions), len(positions)
    rounded, exact = (leaf.constraint.constrain(x) for x in (free, free.astype(float)))
    # Rounding to steps of s errs by s / sqrt(12).
    step, spread = math.sqrt(12) * np.sqrt(np.square(rounded - exact).mean(1)), exact.std(1)
    is_coarse = ((step > COARSE * spread) & (spread > 0)).reshape(count, -1)
    # Beside a bound, values may pile up on one float and still be right.
    return is_coarse & leaf.constraint.contains(rounded).reshape(count, -1).all(1, keepdims=True)


def check_tails(observed: Observed) -> Iterator[Finding]:
    index = tail_index(np.moveaxis(observed.values, 0, 2))
    is_raw = [
        x.constraint is None for x in observed.layout.leaves for _ in range(math.prod(x.shape))
    ]
    looks_heavy = index > (HEAVY if observed.tracked else np.where(is_raw, HEAVY_IF_RAW, HEAVY))
    for data_set in flagged(looks_heavy):
        heavy = looks_heavy[data_set] & ~_is_bounded(observed, data_set)
        for column in np.flatnonzero(heavy).tolist():
            heavy[column] = not _is_spike_and_slab(observed, data_set, column)
        if heavy.any():
            problem = heavy_tails(observed.named(heavy), index[data_set, heavy].max())
            yield Finding(data_set, problem, unless=("improper", "heavy_tails"))


def _is_bounded(observed: Observed, data_set: int) -> np.ndarray:
    """Which recorded scalars level off far from the draws, at both ends, as a probability does."""
    points, values = observed.ends.position[data_set], observed.values[data_set]
    centre = np.median(points, axis=0)
    offsets = (points - centre) * ~observed.layout.discrete * FAR
    far_points = np.concatenate([points + offsets, points - offsets]).astype(points.dtype)
    far = observed.record(data_set, far_points)
    low, high = np.fmin.reduce(far), np.fmax.reduce(far)
    levels_off = np.minimum((far == low).mean(0), (far == high).mean(0)) > LEVEL_SHARE
    encloses = (low <= values.min((0, 1))) & (values.max((0, 1)) <= high)
    return levels_off & encloses & np.isfinite(low) & np.isfinite(high)


def _is_spike_and_slab(observed: Observed, data_set: int, column: int) -> bool:
    """Whether a scalar's tail is light but for the draws in which an indicator has a rare value."""
    if not (observed.regions and observed.regions.switches):
        return False
    names, draws = observed.layout.names(), np.concatenate(observed.values[data_set])
    switches = draws[:, np.isin(observed.names, [names[i] for i in observed.regions.switches])]
    scalar = draws[:, column]
    is_alike = switches == switches[np.argmax(abs(scalar - np.median(scalar)))]
    is_rare = is_alike[:, is_alike.mean(0) < 2 * TAIL_SHARE].any(1)
    return bool(is_rare.any() and tail_index(scalar[None, ~is_rare, None])[0] <= HEAVY)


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
    """Hill's estimate of the Pareto index k of each scalar of `(chain, draw, ...)` values.

    It is the smaller of two, from the tail and from its outer third: a power law is heavy at
    every depth, while a rare second component is heavy only where it begins.
    """
    num_chains, num_draws, *shape = values.shape
    stride = -(-num_chains * num_draws // MAX_SAMPLE)
    values = values[:: -(-stride // num_draws), :: min(stride, num_draws)]
    tail = int(TAIL_SHARE * values.shape[0] * values.shape[1])
    if tail < MIN_TAIL:
        return np.zeros(shape)

    def hill(block: np.ndarray) -> np.ndarray:
        sample = block.reshape(len(block), -1)
        sample -= np.median(sample[:, :: max(1, sample.shape[1] // 500)], axis=1, keepdims=True)
        logs = np.log(np.sort(np.partition(abs(sample), -tail)[:, -tail:]))
        return np.minimum(*((x - x[:, :1]).mean(1) for x in (logs, logs[:, -tail // 3 :])))

    index = map_quantities(hill, values)
    return np.where(np.isfinite(index), index, 0.0)

"""Read a window of warm-up: which chains lag, whether the rest have arrived and mix.

The tests of lagging and of arrival also take windows that have a leading axis of data sets.
"""

from typing import Any

import numpy as np

from mcjax.diagnostics.moments import chance_factor
from mcjax.state import MARGINAL, REFERENCE_LP, State, Transitions

# A region is negligible when it has about e**-NEGLIGIBLE of the best one's mass. The margin
# also grows with the dimension, as the estimate of a region's volume gets rougher.
NEGLIGIBLE, NEGLIGIBLE_PER_DIMENSION = 20.0, 0.5
# If the volume is known, the margin is so many times the spread of the log-density at equilibrium.
NEGLIGIBLE_SPREADS = 8
# The top of a region that is not normal may lie so much higher than that of one that is.
TOP_MARGIN = 3.0
# Chains mix when the variance between half-chains is at most this share of that within them.
MIXED = 0.25
# A metric holds when a refit changes no scale by more than this factor.
METRIC_HOLDS = 1.6
# A lagging chain is stuck if it would need this many more windows to catch up. With no such
# patience, a likelihood of many local modes takes a third more gradients.
PATIENCE = 20
# The autocorrelation time of chains that do not move at all.
LONGEST_TIME = 1e9


@np.errstate(all="ignore")
def mass_shortfall(window: Transitions) -> np.ndarray:
    """How far each chain's region is below the best, in log mass. Zero if it is not negligible.

    Density alone would condemn a wide, low mode, so a region's volume counts too. It comes
    from the size of the gradient there, or failing that from the chain's own spread. A kernel
    that whitens each region by itself reports a log-density that includes the volume.
    """
    window = _marginal(window)
    *_, num_draws, _, size = window.position.shape
    late = slice(num_draws // 2, None)
    if REFERENCE_LP in window.info:
        heights = window.info[REFERENCE_LP][..., late, :]
        mass = np.nan_to_num(heights.mean(-2, dtype=float), nan=-np.inf)
        gap = mass.max(-1, keepdims=True) - mass
        return np.where(gap > NEGLIGIBLE + NEGLIGIBLE_SPREADS * np.sqrt(size / 2), gap, 0)
    height, mass = heights_and_masses(window)
    best = mass.argmax(-1, keepdims=True)
    gap = np.fmin(*(np.take_along_axis(x, best, -1) - x for x in (mass, height)))
    is_negligible = gap > NEGLIGIBLE + NEGLIGIBLE_PER_DIMENSION * size
    return np.where(is_negligible & np.isfinite(mass).any(-1, keepdims=True), gap, 0)


@np.errstate(all="ignore")
def heights_and_masses(window: Transitions) -> tuple[np.ndarray, np.ndarray]:
    """Each chain's mean log-density late in a window, and about the log of its region's mass.

    That takes the coordinates to be independent, which understates the mass by Hadamard's
    inequality.
    """
    late = slice(window.position.shape[-3] // 2, None)
    height = window.logdensity[..., late, :].mean(-2, dtype=float)
    if window.gradient is not None:
        widths = -np.log(np.square(window.gradient[..., late, :, :], dtype=float).mean(-3)) / 2
    else:
        widths = np.log(window.position.std(-3, dtype=float))
    known = np.isfinite(widths)
    num_known = np.maximum(known.sum(-2, keepdims=True), 1)
    typical = np.where(known, widths, 0).sum(-2, keepdims=True) / num_known
    mass = height + np.where(known, widths, typical).sum(-1)
    return height, np.where(np.isfinite(mass), mass, -np.inf)


def _marginal(window: Transitions) -> Transitions:
    """The window of the continuous variables alone, if the kernel has summed out the others."""
    if not set(MARGINAL) <= window.info.keys():
        return window
    position, height, gradient = (window.info[name] for name in MARGINAL)
    return Transitions(position, height, gradient, {})


def has_arrived(window: Transitions, healthy: np.ndarray) -> np.ndarray:
    """Whether the healthy chains' log-density has stopped rising, against its usual spread."""
    equilibrium_spread = np.sqrt(window.position.shape[-1] / 2)
    rises = np.where(healthy, np.nan_to_num(_climb(window), nan=np.inf), np.nan)
    return np.nanmedian(rises, axis=-1) < 0.5 * equilibrium_spread


def is_far_above(height: Any, window: Transitions) -> np.ndarray:
    """Whether a log-density is too high for any point of the regions that the chains are in.

    The top of a normal density lies half the dimension above its typical points.
    """
    highest = window.logdensity.max((-2, -1))
    return height > highest + window.position.shape[-1] / 2 + TOP_MARGIN


def is_stuck(window: Transitions, shortfall: np.ndarray) -> np.ndarray:
    """Which chains lag, and rise too slowly to catch up. `shortfall` is their `mass_shortfall`."""
    return (shortfall > 0) & (PATIENCE * _climb(window) < shortfall)


def _climb(window: Transitions) -> np.ndarray:
    """How much each chain's log-density rose from the window's first half to its second."""
    heights = window.info.get(REFERENCE_LP, window.logdensity).astype(float)
    first, second = np.array_split(heights, 2, axis=-2)
    return second.mean(-2) - first.mean(-2)


def is_mixing(window: Transitions) -> bool:
    """Whether the chains, and the halves of each, agree on every coordinate."""
    return _disagreement(window) <= MIXED


def _disagreement(window: Transitions) -> float:
    """The largest ratio of the variance between half-chains to that within them, beyond chance."""
    values = np.concatenate([window.position, window.logdensity[..., None]], -1, dtype=float)
    length = len(values) // 2
    halves = np.concatenate([values[:length], values[-length:]], axis=1)
    between, within = halves.mean(0).var(0, ddof=1), halves.var(0).mean(0)
    with np.errstate(all="ignore"):
        ratio = np.where(between == 0, 0, between / within).max()
    return float(
        np.nan_to_num(ratio, nan=np.inf) / chance_factor(halves.shape[1] - 1, len(between))
    )


def slowest_time(window: Transitions, length: int, time: float) -> float:
    """The window's autocorrelation `time`, or a longer one if the chains disagree.

    Chains that move freely within different regions look quick from one transition to the next.
    """
    return min(max(time, _disagreement(window) * length / 2), LONGEST_TIME)


def autocorrelation_time(window: Transitions, length: int) -> float:
    """Transitions for each effective draw of the slowest coordinate, as if it were an AR(1).

    The window has been thinned from `length` transitions.
    """
    position = window.position.astype(float)
    with np.errstate(all="ignore"):
        times = 4 * position.var((0, 1)) / np.square(np.diff(position, axis=0)).mean((0, 1)) - 1
        correlation = (1 - 2 / (np.fmax.reduce(times, initial=1) + 1)) ** (len(position) / length)
        return float((1 + correlation) / (1 - correlation))


def has_forgotten(state: State, num_superchains: int) -> bool:
    """Whether the chains' states are no more alike within a superchain than across them."""
    values = np.column_stack([state.position, state.logdensity]).astype(float)
    values = values[: len(values) - len(values) % num_superchains]
    values = values - values.mean(0)
    values = np.concatenate([values, np.abs(values)], axis=1)
    groups = values.reshape(num_superchains, -1, values.shape[1])
    between = groups.mean(1).var(0, ddof=1) * groups.shape[1]
    limit = chance_factor(num_superchains - 1, values.shape[1])
    return bool((between <= limit * values.var(0)).all())

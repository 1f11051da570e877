"""Read a window of warm-up: which chains lag, whether the rest have arrived and mix."""

import numpy as np

from mcjax.diagnostics.moments import chance_factor
from mcjax.state import REFERENCE_LP, State, Transitions

# A region is negligible when it has about e**-NEGLIGIBLE of the best one's mass. The margin
# also grows with the dimension, as the estimate of a region's volume gets rougher.
NEGLIGIBLE, NEGLIGIBLE_PER_DIMENSION = 20.0, 0.5
# If the volume is known, the margin is so many times the spread of the log-density at equilibrium.
NEGLIGIBLE_SPREADS = 8
# Chains mix when the variance between half-chains is at most this share of that within them.
MIXED = 0.25


def mass_shortfall(window: Transitions) -> np.ndarray:
    """How far each chain's region is below the best, in log mass. Zero if it is not negligible.

    Density alone would condemn a wide, low mode, so a region's volume counts too. It comes
    from the size of the gradient there, or failing that from the chain's own spread. A kernel
    that whitens each region by itself reports a log-density that includes the volume.
    """
    half, size = window.draws(slice(len(window.position) // 2, None)), window.position.shape[-1]
    if REFERENCE_LP in window.info:
        mass = np.nan_to_num(half.info[REFERENCE_LP].mean(0, dtype=float), nan=-np.inf)
        gap = mass.max() - mass
        return np.where(gap > NEGLIGIBLE + NEGLIGIBLE_SPREADS * np.sqrt(size / 2), gap, 0)
    height = half.logdensity.mean(0, dtype=float)
    with np.errstate(all="ignore"):
        if half.gradient is not None:
            widths = -np.log(np.square(half.gradient, dtype=float).mean(0)) / 2
        else:
            widths = np.log(window.position.std(0, dtype=float))
    known = np.isfinite(widths)
    typical = np.where(known, widths, 0).sum(0) / np.maximum(known.sum(0), 1)
    mass = height + np.where(known, widths, typical).sum(1)
    mass[~np.isfinite(mass)] = -np.inf
    if not np.isfinite(mass).any():
        return np.zeros(len(mass))
    best = np.argmax(mass)
    margin = NEGLIGIBLE + NEGLIGIBLE_PER_DIMENSION * size
    gap = np.fmin(mass[best] - mass, height[best] - height)
    return np.where(gap > margin, gap, 0)


def climb(window: Transitions) -> np.ndarray:
    """How much each chain's log-density rose from the window's first half to its second."""
    first, second = np.array_split(
        window.info.get(REFERENCE_LP, window.logdensity).astype(float), 2
    )
    return second.mean(0) - first.mean(0)


def has_arrived(window: Transitions) -> bool:
    """Whether the log-density has stopped rising, against its spread at equilibrium."""
    equilibrium_spread = np.sqrt(window.position.shape[-1] / 2)
    return bool(np.median(climb(window)) < 0.5 * equilibrium_spread)


def is_mixing(window: Transitions) -> bool:
    """Whether the chains, and the halves of each, agree on every coordinate."""
    values = np.concatenate([window.position, window.logdensity[..., None]], -1, dtype=float)
    length = len(values) // 2
    halves = np.concatenate([values[:length], values[-length:]], axis=1)
    between, within = halves.mean(0).var(0, ddof=1), halves.var(0).mean(0)
    limit = MIXED * chance_factor(halves.shape[1] - 1, values.shape[-1])
    return bool((between <= limit * within).all())


def autocorrelation_time(window: Transitions) -> float:
    """Transitions for each effective draw of the slowest coordinate, as if it were an AR(1)."""
    position = window.position.astype(float)
    with np.errstate(all="ignore"):
        times = 4 * position.var((0, 1)) / np.square(np.diff(position, axis=0)).mean((0, 1)) - 1
    return float(np.fmax.reduce(times, initial=1))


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

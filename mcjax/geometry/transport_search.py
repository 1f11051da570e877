"""Choose the conditioners of a transport map, one at a time, and fit the map.

Each candidate is fitted to some chains and judged on the others, so noise cannot win a place.
"""

from typing import Any

import numpy as np

from mcjax.geometry.points import MAX_POINTS, at_most, balanced_factor, robust_weights, split
from mcjax.geometry.transport import TransportMap
from mcjax.geometry.transport_fit import TransportFit, identity_map
from mcjax.state import State, Transitions

MAX_CONDITIONERS, MAX_FITTED_POINTS, MAX_NEWTON_STEPS = 4, 768, 6
# HMC's cost grows about as one plus the Fisher divergence does. A conditioner must cut that cost by
# the first factor, and a new map by the second. Newton steps go on while they gain the third.
CONDITIONER_GAIN, MAP_GAIN, STEP_GAIN = 1.15, 1.6, 1.05
# With less divergence than this to lose, as on `garch`, a map does not repay its own work.
MIN_SAVING = 2.0

# Positions and their gradients, in rows.
Points = tuple[np.ndarray, np.ndarray]


def find_map(current: TransportMap | None, window: Transitions) -> TransportMap | None:
    """A map with more conditioners than `current`, if it makes the target much more Gaussian."""
    x, g = (split(values, MAX_POINTS) for values in (window.position, window.gradient))
    fitted, held_out = _points_to_fit(current, x[0], g[0]), (x[1], g[1])
    best, cost = None, _cost(current, fitted, held_out)
    enough = min(cost / MAP_GAIN, cost - MIN_SAVING)
    if not 1 < enough < np.inf:
        return None
    fit = _first_fit(current or identity_map(fitted[0]), fitted)
    while len(fit.rest) > max(fitted[0].shape[1] - MAX_CONDITIONERS, 1):
        gains = fit.gains()
        # These estimates miss what a later conditioner gains by moving the centres, so they can
        # only rule out the first one.
        is_promising = (1 + fit.loss - gains.max()) * CONDITIONER_GAIN < 1 + fit.loss
        if not (current or best or is_promising):
            break
        fit = _converged(fit.with_conditioner(fit.rest[gains.argmax()]))
        reached = _cost(fit.map, fitted, held_out)
        if not reached * CONDITIONER_GAIN < cost:
            break
        best, cost = fit.map, reached
    return best if cost < enough else None


def refit_map(current: TransportMap, window: Transitions) -> TransportMap:
    """The map with its coefficients and its box fitted again, unless the points allow no fit."""
    x, g = (v.reshape(-1, v.shape[-1]) for v in (window.position, window.gradient))
    fit = _converged(_first_fit(current, _points_to_fit(current, x, g)))
    return fit.map if np.isfinite(fit.loss) else current


def in_reference(transport: Any, position: np.ndarray, gradient: np.ndarray) -> Points:
    """Positions and gradients in the reference coordinates of a map, if there is one."""
    if transport is None:
        return position, gradient
    with np.errstate(all="ignore"):
        state = transport.to_reference(State(position, 0, gradient))
    return state.position, state.gradient


def _points_to_fit(
    transport: TransportMap | None, position: np.ndarray, gradient: np.ndarray
) -> Points:
    """Evenly spaced points, and a growing share of those far out in each conditioner.

    The fit is of the rest given the conditioners, so choosing points by those does not bias it.
    With even spacing alone, centred eight schools and `gp_poisson` take twice the gradients.
    """
    order = position[:, transport.conditioners if transport else []].argsort(0)
    count, num_conditioners = order.shape
    evenly = MAX_FITTED_POINTS // (2 if num_conditioners else 1)
    ranks = np.geomspace(1, count, evenly // max(2 * num_conditioners, 1)).astype(int)
    tails = np.concatenate([order[ranks - 1], order[-ranks]], axis=None)
    kept = np.union1d(at_most(np.arange(count), evenly), tails)
    return position[kept].astype(float), gradient[kept].astype(float)


def _first_fit(transport: TransportMap, points: Points) -> TransportFit:
    reference = in_reference(transport, *points) if len(transport.conditioners) else points
    weight = _gradient_weights(reference[1])
    return TransportFit(transport, *points, weight).reweighted()


def _converged(fit: TransportFit) -> TransportFit:
    for _ in range(MAX_NEWTON_STEPS):
        before, better = fit.loss, fit.improved()
        fit = better.reweighted()
        if not better.loss * STEP_GAIN < before:
            break
    return fit


def _cost(transport: TransportMap | None, fitted: Points, held_out: Points) -> float:
    """One plus the Fisher divergence, at the points held out, of a Gaussian fitted to the rest."""
    (x, g), (x_new, g_new) = in_reference(transport, *fitted), in_reference(transport, *held_out)
    weight = _gradient_weights(g)
    middle = [np.average(values, 0, weight[:, 0] ** 2) for values in (x, g)]
    x, g = weight * (x - middle[0]), weight * (g - middle[1])
    unit, factor = balanced_factor(x, g)
    whitened = np.linalg.solve(factor, ((x_new - middle[0]) / unit).T).T
    residual = whitened + (g_new - middle[1]) * unit @ factor
    # The mean of the squares may be infinite, as in a funnel, so this squares the mean instead.
    return float(1 + np.linalg.norm(residual, axis=1).mean() ** 2)


def _gradient_weights(gradient: np.ndarray) -> np.ndarray:
    return robust_weights(gradient / np.median(np.abs(gradient), axis=0))

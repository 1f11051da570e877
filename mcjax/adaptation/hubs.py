"""Find the warp that a target needs, if it needs one: its hubs, one at a time, and then its fit.

Each candidate is fitted to some chains and judged on the others, so noise wins no hub.
"""

from typing import Any

import numpy as np

from mcjax.adaptation.points import MAX_POINTS, at_most, balanced_factor, split, weights
from mcjax.adaptation.record import Record
from mcjax.adaptation.warp_fit import WarpFit, no_warp
from mcjax.kernels.base import State
from mcjax.kernels.warp import Warp

MAX_HUBS, MAX_FITTED_POINTS = 4, 768
# HMC's cost grows about as one plus the misfit does. A hub must cut that by the first factor, and
# a new warp by the second. Newton steps go on for as long as they cut the misfit by the third.
HUB_GAIN, WARP_GAIN, STEP_GAIN = 1.15, 1.6, 1.05
MAX_NEWTON_STEPS = 6
# With less misfit than this to lose, trajectories are too short for a warp to repay its own work.
MIN_SAVING = 2.0

Points = tuple[np.ndarray, np.ndarray]


def find_warp(warp: Warp | None, window: Record) -> Warp | None:
    """A warp with more hubs than `warp`, if it makes the target much more like a Gaussian."""
    x, g = (split(values, MAX_POINTS) for values in (window.position, window.gradient))
    fitted, held_out = _covering(warp, x[0], g[0]), (x[1], g[1])
    best, cost = None, _cost(warp, fitted, held_out)
    if not 1 < (enough := min(cost / WARP_GAIN, cost - MIN_SAVING)) < np.inf:
        return None
    fit = _first_fit(warp or no_warp(fitted[0]), fitted)
    while len(fit.rest) > max(fitted[0].shape[1] - MAX_HUBS, 1):
        gains = fit.gains()
        # The estimate misses what a later hub does by moving the centres, so only the first is
        # held to it.
        if not (warp or best) and not (1 + fit.loss - gains.max()) * HUB_GAIN < 1 + fit.loss:
            break
        fit = _settled(fit.with_hub(fit.rest[gains.argmax()]))
        if not (reached := _cost(fit.warp, fitted, held_out)) * HUB_GAIN < cost:
            break
        best, cost = fit.warp, reached
    return best if cost < enough else None


def refit_warp(warp: Warp, window: Record) -> Warp:
    """`warp` with its coefficients and its box fitted again, unless the points allow no fit."""
    x, g = (v.reshape(-1, v.shape[-1]) for v in (window.position, window.gradient))
    fit = _settled(_first_fit(warp, _covering(warp, x, g)))
    return fit.warp if np.isfinite(fit.loss) else warp


def _covering(warp: Warp | None, position: np.ndarray, gradient: np.ndarray) -> Points:
    """The points to fit: evenly spaced ones, and more and more of those far out in each hub.

    The fit is of the rest given the hubs, so choosing points by their hubs does not bias it.
    """
    order = position[:, warp.hubs if warp else []].argsort(0)
    count, num_hubs = order.shape
    evenly = MAX_FITTED_POINTS // (2 if num_hubs else 1)
    ranks = np.geomspace(1, count, evenly // max(2 * num_hubs, 1)).astype(int)
    tails = np.concatenate([order[ranks - 1], order[-ranks]], axis=None)
    kept = np.union1d(at_most(np.arange(count), evenly), tails)
    return position[kept].astype(float), gradient[kept].astype(float)


def _first_fit(warp: Warp, points: Points) -> WarpFit:
    return WarpFit(warp, *points, _gradient_weights(_straight(warp, points)[1])).reweighted()


def _settled(fit: WarpFit) -> WarpFit:
    for _ in range(MAX_NEWTON_STEPS):
        before, better = fit.loss, fit.improved()
        fit = better.reweighted()
        if not better.loss * STEP_GAIN < before:
            break
    return fit


def _cost(warp: Warp | None, fitted: Points, held_out: Points) -> float:
    """One plus the misfit, at the points held out, of the Gaussian that suits the others."""
    (x, g), (x_new, g_new) = _straight(warp, fitted), _straight(warp, held_out)
    weight = _gradient_weights(g)
    middle = [np.average(values, 0, weight[:, 0] ** 2) for values in (x, g)]
    x, g = weight * (x - middle[0]), weight * (g - middle[1])
    unit, factor = balanced_factor(x, g)
    whitened = np.linalg.solve(factor, ((x_new - middle[0]) / unit).T).T
    residual = whitened + (g_new - middle[1]) * unit @ factor
    # The mean of the squares may be infinite, as in a funnel.
    return float(1 + np.linalg.norm(residual, axis=1).mean() ** 2)


def _gradient_weights(gradient: np.ndarray) -> Any:
    return weights(gradient / np.median(np.abs(gradient), axis=0))


def _straight(warp: Warp | None, points: Points) -> Points:
    if warp is None or not len(warp.hubs):
        return points
    state = warp.straighten(State(points[0], 0, points[1]))
    return state.position, state.gradient

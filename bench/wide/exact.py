"""References by quadrature: `python -m bench.wide.exact` computes and stores them again.

For `two_drifts` and `field` they cover the two hyperparameters, and for the others every parameter.
"""

from collections.abc import Callable

import jax
import numpy as np
from scipy.special import logsumexp
from scipy.stats import norm

from bench.targets.moments import weighted
from bench.wide.models import fields, physical, state_space
from bench.wide.moments import Moments, Table
from bench.wide.store import Store

# This allows the quadrature an error of a thousandth of an sd.
ESS = 1e6

# For each scalar, some of its values and the logs of their weights.
Marginals = dict[str, tuple[np.ndarray, np.ndarray]]


def midpoints(low: float, high: float, count: int) -> np.ndarray:
    return low + (high - low) * (np.arange(count) + 0.5) / count


def on_grid(log_weights: np.ndarray, axes: dict[str, np.ndarray]) -> Marginals:
    every = set(range(len(axes)))
    return {
        name: (axis, logsumexp(log_weights, axis=tuple(every - {i})))
        for i, (name, axis) in enumerate(axes.items())
    }


def with_unknown_variances(
    squares: np.ndarray, variances: Callable[[float, float], np.ndarray], *axes: np.ndarray
) -> np.ndarray:
    """On a grid of two axes, the log-likelihood of independent normals of mean zero."""

    def fit(variance: np.ndarray) -> float:
        return -(np.log(variance) + squares / variance).sum() / 2

    return np.array([[fit(variances(a, b)) for b in axes[1]] for a in axes[0]])


def two_drifts() -> Marginals:
    """The data are independent along the eigenvectors of a random walk's covariance."""
    y = state_space.two_drifts_data()
    times = np.arange(1, len(y) + 1)
    sizes, directions = np.linalg.eigh(np.minimum.outer(times, times))
    drift, noise = midpoints(-12, 2, 280), midpoints(-7, 1, 400)
    fit = with_unknown_variances(
        (y @ directions) ** 2, lambda a, b: np.exp(2 * a) * sizes + np.exp(2 * b), drift, noise
    )
    prior = norm.logpdf(drift[:, None], -2, 1.5) + norm.logpdf(noise, -1)
    return on_grid(prior + fit, {"log_drift[0]": drift, "log_noise[0]": noise})


def field() -> Marginals:
    """The data's Fourier modes are independent."""
    squares = abs(np.fft.fft2(fields.field_data(), norm="ortho")) ** 2
    amplitude, slope = midpoints(0.3, 0.7, 60), midpoints(2.5, 3.5, 60)

    def variances(*shape: float) -> np.ndarray:
        return 1 + np.exp(2 * fields.log_gains(np.array(shape), fields.SIDE))

    fit = with_unknown_variances(squares, variances, amplitude, slope)
    prior = norm.logpdf(amplitude[:, None]) + norm.logpdf(slope, 3)
    return on_grid(prior + fit, {"shape[0]": amplitude, "shape[1]": slope})


def dark_energy() -> Marginals:
    """At each wa, the grid of w0 ends at the wall."""
    matter, horizon = midpoints(0.01, 0.7, 276), midpoints(60, 140, 160)
    slopes, seen = midpoints(-3, 2, 100), physical.DISTANCES / physical.DISTANCE_SDS
    over_plane = jax.jit(jax.vmap(jax.vmap(physical.distances, (None, 0, None)), (0, None, None)))
    slices = []
    for wa in slopes:
        w0 = midpoints(-3, min(1, -wa), 160)
        scaled = np.asarray(over_plane(matter, w0, wa)) / physical.DISTANCE_SDS
        cross, square = (scaled @ seen)[..., None], (scaled**2).sum(-1, keepdims=True)
        log_weights = cross / horizon - square / (2 * horizon**2) + np.log(w0[1] - w0[0])
        found = on_grid(log_weights, {"x[0]": matter, "x[2]": w0, "x[1]": horizon})
        slices.append(found | {"x[3]": (np.array([wa]), logsumexp(found["x[0]"][1])[None])})
    return {
        name: tuple(np.concatenate([part[name][i] for part in slices]) for i in (0, 1))
        for name in sorted(slices[0])
    }


def transit() -> Marginals:
    """Over the main mode alone."""
    y = physical.transit_data()
    period, epoch = midpoints(3.49, 3.55, 80), midpoints(1.2, 1.4, 80)
    depth, noise = midpoints(0.5, 3.5, 50), midpoints(0.85, 1.15, 40)
    shapes = np.asarray(physical.dips(period[:, None, None], epoch[:, None]))
    misses = y @ y + 2 * (shapes @ y)[..., None] * depth + (shapes**2).sum(-1)[..., None] * depth**2
    fit = -misses[..., None] / (2 * noise**2) - len(y) * np.log(noise)
    axes = {"period[0]": period, "epoch[0]": epoch, "depth[0]": depth, "noise[0]": noise}
    return on_grid(fit - depth[:, None] / 2 - noise, axes)


def wobble() -> Marginals:
    """Over all frequencies. Given one, and the noise, the two amplitudes are normal."""
    days, y = physical.wobble_data()
    frequency, noise = midpoints(1 / 500, 1 / 2, 50_000), midpoints(2, 4.5, 40)
    phase = 2 * np.pi * np.outer(frequency, days)
    waves = np.stack([np.sin(phase), np.cos(phase)], axis=1)
    precision = (waves @ waves.mT)[:, None] / noise[:, None, None] ** 2 + np.eye(2) / 25
    pull, covariance = (waves @ y)[:, None] / noise[:, None] ** 2, np.linalg.inv(precision)
    mean = (covariance @ pull[..., None])[..., 0]
    fit = ((pull * mean).sum(-1) - y @ y / noise**2 - np.linalg.slogdet(precision)[1]) / 2
    log_weights = fit - len(y) * np.log(noise) - np.log(frequency)[:, None]
    found = on_grid(log_weights, {"log_period[0]": -np.log(frequency), "noise[0]": noise})
    matters = log_weights > log_weights.max() - 40
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    for i, name in enumerate(["sine[0]", "cosine[0]"]):
        values = mean[matters, i, None] + np.sqrt(covariance[matters, i, i, None]) * nodes
        found[name] = values.ravel(), (log_weights[matters, None] + np.log(weights)).ravel()
    return found


def tabulated(marginals: Marginals) -> Table:
    table = {}
    for name, (values, log_weights) in marginals.items():
        x = np.arcsinh(values)
        mean, sd = weighted(log_weights, x)
        kurtosis = weighted(log_weights, ((x - mean) / sd) ** 4)[0]
        table[name] = Moments(mean, sd, kurtosis, ESS, ESS).rounded()
    return table


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for integrate in two_drifts, field, dark_energy, transit, wobble:
        Store().keep_exact(integrate.__name__, tabulated(integrate()))

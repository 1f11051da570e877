"""Inverse problems whose unknown is a function on a grid."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from bench.wide.forms import Density, Values
from bench.wide.models.common import table
from mcjax import constraints

SIDE = 128


def log_gains(shape: Array | np.ndarray, side: int) -> Array:
    """The log sd of each Fourier mode, for an amplitude and a slope of the spectrum."""
    squares = np.fft.fftfreq(side, 1 / side) ** 2
    return shape[0] - shape[1] / 4 * np.log((squares[:, None] + squares + 4) * (8 / side) ** 2)


def filtered(image: Array | np.ndarray, log_gain: Array) -> Array:
    modes = jnp.fft.rfft2(image)
    return jnp.fft.irfft2(modes * jnp.exp(log_gain[:, : modes.shape[1]]), image.shape)


def field_data(side: int = SIDE) -> np.ndarray:
    white, noise = np.random.default_rng(1).normal(size=(2, side, side))
    return np.asarray(filtered(white, log_gains(np.array([0.5, 3]), side))) + noise


def field(spelling: str, side: int = SIDE) -> Density:
    """A Gaussian field of unknown spectrum, seen in white noise. Simulated."""
    y, guess = field_data(side), np.array([0.0, 3.0])

    def centred(p: Values) -> Array:
        gains = log_gains(p["shape"], side)
        prior = norm.logpdf(filtered(p["x"], -gains)).sum() - gains.sum()
        return norm.logpdf(p["shape"], guess).sum() + prior + norm.logpdf(y, p["x"]).sum()

    def parameters(p: Values) -> Values:
        return {"shape": p["shape"], "x": filtered(p["x_z"], log_gains(p["shape"], side))}

    def noncentred(p: Values) -> Array:
        prior = norm.logpdf(p["shape"], guess).sum() + norm.logpdf(p["x_z"]).sum()
        return prior + norm.logpdf(y, parameters(p)["x"]).sum()

    if spelling == "centred":
        return Density(centred, {"shape": guess, "x": np.zeros_like(y)})
    return Density(noncentred, {"shape": guess, "x_z": np.zeros_like(y)}, parameters=parameters)


def volcano() -> Density:
    """A thin-plate Markov field of 29 by 21 heights, a third of them seen. Data: Ross Ihaka."""
    heights = table("datasets", "volcano").drop(columns="rownames").to_numpy(float)[::3, ::3]
    seen = np.nonzero(np.random.default_rng(3).random(heights.shape) < 1 / 3)

    def logdensity(p: Values) -> Array:
        x = p["surface"]
        twist = jnp.diff(jnp.diff(x, axis=0), axis=1)
        energy = sum((jnp.diff(x, 2, axis) ** 2).sum() for axis in (0, 1)) + 2 * (twist**2).sum()
        prior = -energy / (2 * p["roughness"] ** 2) - (x.size - 3) * jnp.log(p["roughness"])
        prior += -p["roughness"] / 10 + 2 * jnp.log(p["noise"]) - 2 * p["noise"]
        return prior + norm.logpdf(heights[seen], x[seen], p["noise"]).sum()

    init = {"surface": np.full(heights.shape, heights[seen].mean()), "roughness": 5.0, "noise": 1.0}
    return Density(logdensity, init, dict.fromkeys(["roughness", "noise"], constraints.positive))


def aquifer() -> Density:
    """The permeability of 256 cells, from 15 pressures of Darcy flow along a line. Simulated."""
    middles, orders = (np.arange(256) + 0.5) / 256, np.arange(1, 65)
    modes = np.sqrt(2) * np.cos(np.pi * middles[:, None] * orders) / orders

    def pressures(weights: Array) -> Array:
        """Rain falls evenly, and the pressure is zero at both ends."""
        resistance = jnp.exp(-modes @ weights)
        divide = resistance @ middles / resistance.sum()
        return jnp.cumsum(resistance * (divide - middles))[15:-1:16] / len(middles)

    rng = np.random.default_rng(4)
    y = rng.normal(pressures(rng.normal(0, 0.7, 64)), 0.002)

    def logdensity(p: Values) -> Array:
        prior = norm.logpdf(p["z"]).sum() + norm.logpdf(p["amplitude"])
        return prior + norm.logpdf(y, pressures(p["amplitude"] * p["z"]), 0.002).sum()

    init = {"z": np.zeros(64), "amplitude": 1.0}
    return Density(logdensity, init, {"amplitude": constraints.positive})

"""Nonlinear laws with few parameters, whose posteriors are curved or have many modes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
from jax import Array
from jax.scipy.stats import norm

from bench.wide.forms import Density, Values
from bench.wide.models.common import Data, Program, codes, normal, table
from mcjax import constraints

# Distances that resemble a galaxy survey's: five across the line of sight, and five along it.
REDSHIFTS = np.array([0.51, 0.706, 0.93, 1.317, 2.33])
DISTANCES = np.array([13.62, 16.85, 21.71, 27.79, 39.71, 20.98, 20.08, 17.88, 13.82, 8.52])
DISTANCE_SDS = np.array([0.25, 0.32, 0.28, 0.69, 0.94, 0.61, 0.6, 0.35, 0.42, 0.17])
TRANSIT_DAYS = np.arange(0, 27, 1 / 48)


def distances(matter: Array, w0: Array, wa: Array) -> Array:
    """The expected `DISTANCES`, times the sound horizon."""
    nodes, weights = np.polynomial.legendre.leggauss(16)

    def hubble_distance(z: np.ndarray) -> Array:
        dark = (1 + z) ** (3 * (1 + w0 + wa)) * jnp.exp(-3 * wa * z / (1 + z))
        return 2997.92458 / jnp.sqrt(matter * (1 + z) ** 3 + (1 - matter) * dark)

    across = hubble_distance(np.outer(REDSHIFTS, nodes + 1) / 2) @ weights * REDSHIFTS / 2
    return jnp.append(across, hubble_distance(REDSHIFTS))


def dark_energy() -> Density:
    """The density of matter, the sound horizon, w0 and wa. A thin, curved arm ends at a wall."""

    def logdensity(p: Values) -> Array:
        matter, horizon, w0, wa = p["x"]
        fit = norm.logpdf(DISTANCES, distances(matter, w0, wa) / horizon, DISTANCE_SDS).sum()
        return jnp.where(w0 + wa < 0, fit, -jnp.inf)

    box = constraints.interval(np.array([0.01, 60, -3, -3]), np.array([0.99, 140, 1, 2]))
    return Density(logdensity, {"x": np.array([0.3, 101, -1, 0])}, {"x": box})


def dips(period: Any, epoch: Any) -> Array:
    """The light that a transit of unit depth takes away on each of `TRANSIT_DAYS`."""
    from_middle = (TRANSIT_DAYS - epoch + period / 2) % period - period / 2
    return jax.nn.sigmoid((0.06 - abs(from_middle)) / 0.01)


def transit_data() -> np.ndarray:
    return np.random.default_rng(0).normal(-2 * dips(3.52, 1.3))


def transit() -> Density:
    """A planet's dips in 27 days of light. `init` is in the mode that has the mass. Simulated."""
    y = transit_data()

    def logdensity(p: Values) -> Array:
        light = -p["depth"] * dips(p["period"], p["epoch"])
        return norm.logpdf(y, light, p["noise"]).sum() - p["depth"] / 2 - p["noise"]

    sets = {"period": constraints.interval(1, 10), "epoch": constraints.interval(0, 3.5)}
    sets |= dict.fromkeys(["depth", "noise"], constraints.positive)
    return Density(logdensity, {"period": 3.52, "epoch": 1.3, "depth": 2.0, "noise": 1.0}, sets)


def wobble_data() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    days = np.sort(rng.uniform(-1800, 1800, 300))
    return days, rng.normal(2.2 * np.sin(2 * np.pi * days / 75.7 + 1), 3)


def wobble() -> Density:
    """A search for a period from the middle of its prior, among many narrow modes. Simulated."""
    days, y = wobble_data()

    def logdensity(p: Values) -> Array:
        phase = 2 * np.pi * days / jnp.exp(p["log_period"])
        wave = p["sine"] * jnp.sin(phase) + p["cosine"] * jnp.cos(phase)
        prior = norm.logpdf(p["sine"], 0, 5) + norm.logpdf(p["cosine"], 0, 5)
        return prior + norm.logpdf(y, wave, p["noise"]).sum()

    periods = constraints.interval(np.log(2), np.log(500))
    init = {"log_period": np.log(1000) / 2, "noise": 3.5, "sine": 0.0, "cosine": 0.0}
    return Density(logdensity, init, {"log_period": periods, "noise": constraints.interval(1, 6)})


def orbit() -> Program:
    """40 radial velocities of a star, over little more than one eccentric orbit. Simulated."""
    rng = np.random.default_rng(5)
    years = np.sort(rng.uniform(-3, 3, 40))

    def velocity(period: Any, eccentricity: Any, phase: Any, periastron: Any) -> Array:
        mean_anomaly = 2 * np.pi * years / period + phase
        anomaly = mean_anomaly + 0.85 * eccentricity * jnp.sign(jnp.sin(mean_anomaly))
        for _ in range(6):  # Newton's method for Kepler's equation
            miss = anomaly - eccentricity * jnp.sin(anomaly) - mean_anomaly
            anomaly -= miss / (1 - eccentricity * jnp.cos(anomaly))
        sideways = jnp.sqrt(1 - eccentricity**2) * jnp.sin(anomaly)
        true_anomaly = jnp.arctan2(sideways, jnp.cos(anomaly) - eccentricity)
        return jnp.cos(true_anomaly + periastron) + eccentricity * jnp.cos(periastron)

    y = rng.normal(12 * velocity(5.0, 0.35, 0.4, -0.6), 3)

    def model() -> None:
        period = numpyro.sample("period", dist.Uniform(3, 10))
        eccentricity = numpyro.sample("eccentricity", dist.Uniform(0, 0.9))
        angles = numpyro.sample("angles", dist.Uniform(-np.pi, np.pi).expand([2]))
        amplitude = numpyro.sample("amplitude", dist.HalfNormal(30))
        offset = numpyro.sample("offset", dist.Normal(0, 10))
        jitter = numpyro.sample("jitter", dist.HalfNormal(3))
        fitted = offset + amplitude * velocity(period, eccentricity, *angles)
        numpyro.sample("y", dist.Normal(fitted, jnp.hypot(2, jitter)), obs=y)

    return model


def indomethacin() -> pm.Model:
    """A fast and a slow decay of a drug in each of six people. Data: Kwan et al. (1976)."""
    samples = table("datasets", "Indometh")
    person, hours = codes(samples.Subject), samples.time.to_numpy()
    with pm.Model() as model:
        means = pm.Normal("means", np.log([2, 2, 0.3, 0.2]), 0.7, shape=4)
        logs = normal("logs", means, pm.HalfNormal("spreads", 0.5, shape=4), (6, 4), "noncentred")
        own = pm.math.exp(logs)[person]
        fast, slow = (own[:, i] * pm.math.exp(-own[:, i + 1] * hours) for i in (0, 2))
        noise = pm.HalfNormal("noise", 0.5)
        pm.LogNormal("y", pm.math.log(fast + slow), noise, observed=samples.conc.to_numpy())
    return model


def weight_loss_data() -> Data:
    record = table("MASS", "wtloss")
    return {"N": len(record), "days": record.Days.to_numpy(float), "y": record.Weight.to_numpy()}


def weight_loss(spelling: str) -> pm.Model:
    """A patient's weight as it decays to a limit, on a narrow ridge. Data: T. Davies, Adelaide."""
    data = weight_loss_data()
    with pm.Model() as model:
        if spelling == "bounded":
            lean, excess = pm.Uniform("lean", 0, 200), pm.Uniform("excess", 0, 300)
            half_life, noise = pm.Uniform("half_life", 1, 1000), pm.Uniform("noise", 0, 20)
        else:
            lean, excess = pm.Normal("lean", 100, 50), pm.Normal("excess", 100, 50)
            half_life, noise = pm.LogNormal("half_life", 5, 1), pm.HalfNormal("noise", 10)
        fitted = lean + excess * pm.math.exp(-np.log(2) * data["days"] / half_life)
        pm.Normal("y", fitted, noise, observed=data["y"])
    return model

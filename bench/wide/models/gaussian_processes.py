"""Gaussian processes in marginal, latent and basis form."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
from jax import Array
from jax.scipy.stats import multivariate_normal, norm

from bench.wide.forms import Density, Values
from bench.wide.models.common import Data, Program, standardised, table


def topography_data() -> Data:
    survey = table("MASS", "topo")
    return {"N": len(survey), "places": survey[["x", "y"]].to_numpy(), "y": standardised(survey.z)}


def topography() -> pm.Model:
    """A marginal Matérn process through 52 heights. Data: Davis (1973)."""
    data = topography_data()
    with pm.Model() as model:
        length, amplitude = pm.InverseGamma("length", 3, 6), pm.HalfNormal("amplitude", 2)
        process = pm.gp.Marginal(cov_func=amplitude**2 * pm.gp.cov.Matern32(2, ls=length))
        noise = pm.HalfNormal("noise", 0.5)
        process.marginal_likelihood("y", data["places"], data["y"], sigma=noise)
    return model


def coal(spelling: str) -> Program:
    """A latent process for the rate of mining disasters in 112 years. Data: Hand et al. (1994)."""
    counts = np.bincount(table("boot", "coal").date.to_numpy().astype(int) - 1851)
    decades = abs(np.subtract.outer(*[np.arange(len(counts)) / 10] * 2))

    def model() -> None:
        level = numpyro.sample("level", dist.Normal(0, 2))
        amplitude = numpyro.sample("amplitude", dist.HalfNormal(1))
        reach = np.sqrt(3) * decades / numpyro.sample("length", dist.InverseGamma(4, 8))
        covariance = amplitude**2 * (1 + reach) * jnp.exp(-reach) + 1e-6 * np.eye(len(counts))
        if spelling == "centred":
            curve = numpyro.sample("curve", dist.MultivariateNormal(0, covariance))
        else:
            z = numpyro.sample("curve_z", dist.Normal().expand([len(counts)]))
            curve = numpyro.deterministic("curve", jnp.linalg.cholesky(covariance) @ z)
        numpyro.sample("y", dist.Poisson(jnp.exp(level + curve)), obs=counts)

    return model


def sunspots() -> pm.Model:
    """150 basis functions for 289 yearly numbers of sunspots. Data: Tong (1996)."""
    record = table("datasets", "sunspot.year")
    decades, y = record.time.to_numpy()[:, None] / 10, standardised(np.sqrt(record.value))
    with pm.Model() as model:
        length, amplitude = pm.LogNormal("length", -1, 1), pm.HalfNormal("amplitude", 2)
        kernel = amplitude**2 * pm.gp.cov.Matern52(1, ls=length)
        curve = pm.gp.HSGP(m=[150], c=1.2, cov_func=kernel).prior("curve", X=decades)
        pm.Normal("y", pm.Normal("level", 0, 1) + curve, pm.HalfNormal("noise", 1), observed=y)
    return model


def temperature() -> Density:
    """A marginal process of seasons and weather, for 120 months. Data: Anderson (1976)."""
    record = table("datasets", "nottem")[:120]
    lag, y = abs(np.subtract.outer(*[record.time.to_numpy()] * 2)), standardised(record.value)
    guess = np.log([1, 1, 20, 0.3, 0.2, 0.2])

    def logdensity(p: Values) -> Array:
        seasons, smoothness, decay, weather, memory, noise = jnp.exp(p["logs"])
        repeat = -2 * (np.sin(np.pi * lag) / smoothness) ** 2 - (lag / decay) ** 2 / 2
        covariance = seasons**2 * jnp.exp(repeat) + weather**2 * jnp.exp(-lag / memory)
        covariance += noise**2 * np.eye(len(y))
        fit = multivariate_normal.logpdf(y, np.zeros(len(y)), covariance)
        return norm.logpdf(p["logs"], guess).sum() + fit

    return Density(logdensity, {"logs": guess})


def quake_depths() -> pm.Model:
    """A surface of 144 basis functions through 1,000 earthquakes. Data: Harvard PRIM-H project."""
    quakes = table("datasets", "quakes")
    places, depth = standardised(quakes[["lat", "long"]]), standardised(quakes.depth)
    with pm.Model() as model:
        lengths, amplitude = (
            pm.InverseGamma("lengths", 3, 2, shape=2),
            pm.Exponential("amplitude", 1),
        )
        kernel = amplitude**2 * pm.gp.cov.ExpQuad(2, ls=lengths)
        surface = pm.gp.HSGP(m=[12, 12], c=1.5, cov_func=kernel).prior("surface", X=places)
        pm.Normal("y", surface, pm.HalfNormal("noise", 1), observed=depth)
    return model

"""Effects that vary over a map."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
from jax import Array
from jax.scipy.stats import norm
from scipy.spatial.distance import cdist

from bench.wide.forms import Density, Values
from bench.wide.models.common import Program, codes, grid_edges, standardised, table
from mcjax import constraints


def wheat() -> pm.Model:
    """56 varieties, with an ICAR prior on the plots. Data: Pinheiro and Bates (2000)."""
    plots = table("nlme", "Wheat2")
    places = np.column_stack([codes(plots.latitude), codes(plots.longitude)])
    neighbours = (cdist(places, places, "cityblock") == 1).astype(int)
    with pm.Model() as model:
        scales = pm.HalfNormal("scales", 5, shape=3)
        variety = pm.Normal("variety", 0, scales[0], shape=plots.variety.nunique())
        soil = scales[1] * pm.ICAR("soil", W=neighbours)
        fitted = pm.Normal("mean", 25, 10) + variety[codes(plots.variety)] + soil
        pm.Normal("y", fitted, scales[2], observed=plots["yield"].to_numpy())
    return model


def epicentres() -> Program:
    """Counts of earthquakes in 400 cells, with the BYM2 prior. Data: Harvard PRIM-H project."""
    quakes = table("datasets", "quakes")
    counts = np.histogram2d(quakes.lat, quakes.long, 20)[0].ravel().astype(int)
    (left, right), size = grid_edges(20, 20), len(counts)
    differences = np.eye(size)[left] - np.eye(size)[right]
    variances = np.linalg.inv(differences.T @ differences + 1 / size).diagonal() - 1 / size
    typical_variance = np.exp(np.log(variances).mean())

    def model() -> None:
        level = numpyro.sample("level", dist.Normal(0, 5))
        scale = numpyro.sample("scale", dist.HalfNormal(2))
        share = numpyro.sample("share", dist.Beta(0.5, 0.5))
        local = numpyro.sample("local", dist.Normal().expand([size]))
        smooth = numpyro.sample("smooth", dist.ImproperUniform(dist.constraints.real, (), (size,)))
        numpyro.factor("neighbours", -((smooth[left] - smooth[right]) ** 2).sum() / 2)
        numpyro.factor("centring", dist.Normal(0, 0.001 * size).log_prob(smooth.sum()))
        mixed = jnp.sqrt(share / typical_variance) * smooth + jnp.sqrt(1 - share) * local
        numpyro.sample("y", dist.Poisson(jnp.exp(level + scale * mixed)), obs=counts)

    return model


def frogs() -> Density:
    """Presence at 212 sites, with a predictive process on 36 knots. Data: Hunter (2000)."""
    sites = table("DAAG", "frogs")
    places = sites[["easting", "northing"]].to_numpy(float)
    places = (places - places.mean(0)) / places.std(0).max()
    axes = np.linspace(places.min(0), places.max(0), 6).T
    knots = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    between, to_sites = cdist(knots, knots), cdist(places, knots)
    columns = [np.log(sites.distance), np.log(sites.NoOfPools), sites.meanmin, sites.meanmax]
    design = np.insert(standardised(np.column_stack(columns)), 0, 1, axis=1)
    sign = 2 * sites["pres.abs"].to_numpy() - 1

    def logdensity(p: Values) -> Array:
        prior = norm.logpdf(p["effects"], 0, 2.5).sum() + norm.logpdf(p["z"]).sum()
        prior += norm.logpdf(p["log_range"]) - p["amplitude"]
        reach = jnp.exp(p["log_range"])
        factor = jnp.linalg.cholesky(jnp.exp(-between / reach))
        weights = jax.scipy.linalg.solve_triangular(factor.T, p["z"])
        logit = design @ p["effects"] + p["amplitude"] * jnp.exp(-to_sites / reach) @ weights
        return prior + jax.nn.log_sigmoid(sign * logit).sum()

    init = {"effects": np.zeros(5), "z": np.zeros(36), "log_range": 0.0, "amplitude": 1.0}
    return Density(logdensity, init, {"amplitude": constraints.positive})

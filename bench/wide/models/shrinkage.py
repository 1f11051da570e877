"""Regressions with a scale for each coefficient."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pymc as pm
from jax import Array
from jax.scipy.stats import norm

from bench.wide.forms import Density, Values
from bench.wide.models.common import Data, Program, normal, standardised, table
from mcjax import constraints


def crime_data() -> Data:
    states = table("MASS", "UScrime")
    design = standardised(states.drop(columns=["rownames", "y"]))
    y = standardised(np.log(states.y))
    return {"N": len(y), "K": design.shape[1], "design": design, "y": y}


def crime(spelling: str) -> pm.Model:
    """A horseshoe on 15 collinear predictors for 47 states. Data: Ehrlich (1973)."""
    data = crime_data()
    with pm.Model() as model:
        overall, local = pm.HalfCauchy("overall", 0.2), pm.HalfCauchy("local", 1, shape=data["K"])
        effects = normal("effects", 0, overall * local, data["K"], spelling)
        fitted = pm.Normal("level", 0, 1) + data["design"] @ effects
        pm.Normal("y", fitted, pm.HalfNormal("noise", 1), observed=data["y"])
    return model


def salaries() -> Program:
    """A regularised horseshoe on 19 statistics of baseball players. Data: StatLib."""
    players = table("ISLR", "Hitters").dropna()
    columns = pd.get_dummies(players.drop(columns=["rownames", "Salary"]), drop_first=True)
    design, y = standardised(columns), np.log(players.Salary.to_numpy())
    rows, size = design.shape

    def model() -> None:
        noise = numpyro.sample("noise", dist.HalfNormal(1))
        overall = numpyro.sample("overall", dist.HalfCauchy(5 / (size - 5) * noise / rows**0.5))
        slab = numpyro.sample("slab", dist.InverseGamma(2, 2))
        with numpyro.plate("predictors", size):
            variance = (overall * numpyro.sample("local", dist.HalfCauchy(1))) ** 2
            sd = jnp.sqrt(slab * variance / (slab + variance))
            effects = numpyro.deterministic(
                "effects", sd * numpyro.sample("effects_z", dist.Normal())
            )
        level = numpyro.sample("level", dist.Normal(6, 2))
        numpyro.sample("y", dist.Normal(level + design @ effects, noise), obs=y)

    return model


def diabetes() -> Density:
    """A logistic lasso, as a scale mixture, on 35 predictors. Data: Smith et al. (1988)."""
    women = table("MASS", "Pima.tr")
    main = standardised(women.drop(columns=["rownames", "type"])).T
    products = [a * b for a, b in itertools.combinations_with_replacement(main, 2)]
    design, sign = (
        standardised(np.column_stack([*main, *products])),
        np.where(women.type == "Yes", 1, -1),
    )
    size = design.shape[1]

    def logdensity(p: Values) -> Array:
        rate = p["penalty"] ** 2 / 2
        prior = norm.logpdf(p["level"], 0, 5) + jnp.log(p["penalty"]) - p["penalty"] / 5
        prior += (jnp.log(rate) - rate * p["variances"]).sum()
        prior += norm.logpdf(p["effects"], 0, jnp.sqrt(p["variances"])).sum()
        return prior + jax.nn.log_sigmoid(sign * (p["level"] + design @ p["effects"])).sum()

    init = {"level": 0.0, "effects": np.zeros(size), "variances": np.ones(size), "penalty": 1.0}
    return Density(logdensity, init, dict.fromkeys(["variances", "penalty"], constraints.positive))

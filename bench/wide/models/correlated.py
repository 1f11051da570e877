"""Mixed models with several correlated effects for each group."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
from jax import Array
from jax.scipy.stats import multivariate_normal, norm

from bench.wide.forms import Density, Values
from bench.wide.models.common import Data, Program, codes, standardised, table
from mcjax import constraints


def five_slopes() -> pm.Model:
    """Five correlated coefficients in each of 200 groups, so 16 scales in all. Simulated."""
    rng, group = np.random.default_rng(7), np.arange(200).repeat(12)
    design = np.insert(rng.normal(size=(len(group), 4)), 0, 1, axis=1)
    own, shared = rng.normal(size=(200, 5)), rng.normal(size=(200, 1))
    truth = 1 + (own + shared) * np.array([0.7, 0.4, 0.2, 0.1, 0.03])
    y = rng.normal((design * truth[group]).sum(1))
    with pm.Model() as model:
        sds = pm.HalfNormal.dist(1, shape=5)
        factor = pm.LKJCholeskyCov("factor", n=5, eta=2, sd_dist=sds)[0]
        means = pm.Normal("means", 0, 5, shape=5)
        slopes = pm.MvNormal("slopes", means, chol=factor, shape=(200, 5))
        pm.Normal("y", (design * slopes[group]).sum(1), pm.HalfNormal("noise", 2), observed=y)
    return model


def sleep_data() -> Data:
    trials = table("lme4", "sleepstudy")
    return {
        "N": len(trials),
        "J": trials.Subject.nunique(),
        "subject_index": codes(trials.Subject),
        "days": trials.Days.to_numpy(float),
        "y": trials.Reaction.to_numpy(),
    }


def sleep(spelling: str) -> Program:
    """Reaction times in milliseconds, over days of little sleep. Data: Belenky et al. (2003)."""
    data = sleep_data()

    def model() -> None:
        means = numpyro.sample("means", dist.Normal(np.array([250.0, 0]), np.array([100.0, 20])))
        scales = numpyro.sample("scales", dist.HalfNormal(50).expand([2]))
        factor = scales[:, None] * numpyro.sample("correlation", dist.LKJCholesky(2, 2))
        if spelling == "centred":
            law = dist.MultivariateNormal(means, scale_tril=factor)
            lines = numpyro.sample("lines", law.expand([data["J"]]))
        else:
            z = numpyro.sample("lines_z", dist.Normal().expand([data["J"], 2]))
            lines = numpyro.deterministic("lines", means + z @ factor.T)
        level, slope = lines[data["subject_index"]].T
        noise = numpyro.sample("noise", dist.HalfNormal(50))
        numpyro.sample("y", dist.Normal(level + slope * data["days"], noise), obs=data["y"])

    return model


def contraception() -> pm.Model:
    """An intercept and an urban effect for each district. Data: Steele, Diamond and Amin (1996)."""
    women = table("mlmRev", "Contraception")
    district, age = codes(women.district), standardised(women.age)
    urban, mother = (women.urban == "Y").to_numpy(float), codes(women.livch) > 0
    design = np.column_stack([np.ones(len(age)), urban, age, age**2, mother, mother * age])
    with pm.Model() as model:
        sds = pm.Exponential.dist(1, shape=2)
        factor = pm.LKJCholeskyCov("factor", n=2, eta=2, sd_dist=sds)[0]
        z = pm.Normal("effects_z", shape=(int(district.max()) + 1, 2))
        effects = pm.Deterministic("effects", z @ factor.T)
        logit = design @ pm.Normal("coefficients", 0, 2.5, shape=6)
        logit += effects[district, 0] + effects[district, 1] * urban
        pm.Bernoulli("y", logit_p=logit, observed=(women.use == "Y").to_numpy(int))
    return model


def growth() -> Density:
    """A quadratic curve of height for each of 26 boys. Data: Pinheiro and Bates (2000)."""
    visits = table("nlme", "Oxboys")
    boy, height = codes(visits.Subject), visits.height.to_numpy()
    powers, guess = np.vander(visits.age, 3, increasing=True), np.array([150.0, 5, 0])

    def logdensity(p: Values) -> Array:
        factor = p["scales"][:, None] * p["correlation"]
        lkj = jnp.log(jnp.diagonal(p["correlation"])[1:]) @ np.array([3.0, 2.0])
        prior = lkj + norm.logpdf(p["means"], guess, 20).sum() - p["scales"].sum() / 5 - p["noise"]
        prior += multivariate_normal.logpdf(p["curves"], p["means"], factor @ factor.T).sum()
        return prior + norm.logpdf(height, (powers * p["curves"][boy]).sum(1), p["noise"]).sum()

    init = {"means": guess, "scales": np.ones(3), "correlation": np.eye(3), "noise": 1.0}
    sets = dict.fromkeys(["scales", "noise"], constraints.positive)
    sets["correlation"] = constraints.cholesky_correlation
    return Density(logdensity, init | {"curves": np.tile(guess, (26, 1))}, sets)

"""Mixtures and hidden Markov models, with their labels summed out."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
from jax import Array, lax
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm

from bench.wide.forms import Density, Values
from bench.wide.models.common import Data, Formula, Program, formula, standardised, table
from mcjax import constraints


def forward(transitions: Array, emissions: Array) -> Array:
    """The log-likelihood of a hidden chain that starts uniformly. `emissions` are logarithms."""
    log_transitions = jnp.log(transitions)

    def step(log_chances: Array, emission: Array) -> tuple[Array, None]:
        return logsumexp(log_chances[:, None] + log_transitions, axis=0) + emission, None

    first = emissions[0] - np.log(len(transitions))
    return logsumexp(lax.scan(step, first, emissions[1:])[0])


def faithful_data() -> Data:
    waits = standardised(table("datasets", "faithful").waiting)
    return {"N": len(waits), "y": waits}


def faithful() -> pm.Model:
    """Two normals for the waits between eruptions. Data: Härdle (1991)."""
    with pm.Model() as model:
        ordered = pm.distributions.transforms.ordered
        means = pm.Normal("means", np.array([-1, 1]), 1, shape=2, transform=ordered)
        sds, share = pm.HalfNormal("sds", 1, shape=2), pm.Beta("share", 2, 2)
        weights = pm.math.stack([share, 1 - share])
        pm.NormalMixture("y", w=weights, mu=means, sigma=sds, observed=faithful_data()["y"])
    return model


def galaxies() -> Program:
    """Four normals for 82 velocities, which several groupings explain. Data: Roeder (1990)."""
    speeds = standardised(table("MASS", "galaxies").dat)

    def model() -> None:
        weights = numpyro.sample("weights", dist.Dirichlet(np.ones(4)))
        ordered = dist.ImproperUniform(dist.constraints.ordered_vector, (), (4,))
        means = numpyro.sample("means", ordered)
        numpyro.factor("means_prior", dist.Normal(0, 2).log_prob(means).sum())
        sds = numpyro.sample("sds", dist.LogNormal(-1, 0.7).expand([4]))
        law = dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(means, sds))
        numpyro.sample("y", law, obs=speeds)

    return model


def articles() -> Formula:
    """Zero-inflated negative binomial counts of students' papers. Data: Long (1990)."""
    students = table("pscl", "bioChemists")
    text = "art ~ fem + mar + kid5 + phd + ment"
    return formula(text, students, family="zero_inflated_negativebinomial")


def geyser_data() -> Data:
    waits = standardised(table("MASS", "geyser").waiting)
    return {"N": len(waits), "y": waits}


def geyser() -> Program:
    """A chain of two states behind 299 waits in a row. Data: Azzalini and Bowman (1990)."""
    waits = geyser_data()["y"]

    def model() -> None:
        stay = numpyro.sample("stay", dist.Beta(1, 1).expand([2]))
        ordered = dist.ImproperUniform(dist.constraints.ordered_vector, (), (2,))
        means = numpyro.sample("means", ordered)
        numpyro.factor("means_prior", dist.Normal(0, 2).log_prob(means).sum())
        sds = numpyro.sample("sds", dist.LogNormal(-1, 1).expand([2]))
        transitions = jnp.array([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]])
        numpyro.factor("y", forward(transitions, dist.Normal(means, sds).log_prob(waits[:, None])))

    return model


def regimes() -> Density:
    """Three regimes of volatility behind 600 returns of the DAX. Data: Erste Bank AG."""
    returns = 100 * np.diff(np.log(table("datasets", "EuStockMarkets").DAX.to_numpy()))[-600:]
    stickiness = 1 + 9 * np.eye(3)

    def logdensity(p: Values) -> Array:
        prior = ((stickiness - 1) * jnp.log(p["transitions"])).sum()
        prior += norm.logpdf(p["means"], 0, 0.5).sum() + norm.logpdf(p["sds"], 0, 2).sum()
        emissions = norm.logpdf(returns[:, None], p["means"], p["sds"])
        return prior + forward(p["transitions"], emissions)

    init = {"transitions": stickiness / 12, "means": np.zeros(3), "sds": np.array([0.5, 1, 2])}
    sets = {"transitions": constraints.simplex, "sds": constraints.positive_ordered}
    return Density(logdensity, init, sets)

"""Item response: a trait for each person, and parameters for each question."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
from jax import Array
from jax.scipy.stats import norm

from bench.wide.forms import Density, Values
from bench.wide.models.common import Data, Program, codes, table
from mcjax import constraints


def questionnaire_data() -> Data:
    answers = table("lme4", "VerbAgg")
    return {
        "N": len(answers),
        "J": answers.id.nunique(),
        "K": answers["item"].nunique(),
        "person_index": answers.id.factorize()[0],
        "item_index": answers["item"].factorize()[0],
        "y": (answers.r2 == "Y").to_numpy(int),
    }


def questionnaire(spelling: str) -> pm.Model:
    """Two parameters for each item of verbal aggression. Data: De Boeck and Wilson (2004).

    The spellings differ in the discriminations `a`, on which the data are weak.
    """
    data = questionnaire_data()
    person, item, size = data["person_index"], data["item_index"], data["K"]
    with pm.Model() as model:
        theta = pm.Normal("theta", 0, 1, shape=data["J"])
        mu_a, sd_a = pm.Normal("mu_a", 0, 1), pm.HalfNormal("sd_a", 1)
        if spelling == "centred":
            a = pm.LogNormal("a", mu_a, sd_a, shape=size)
        else:
            a = pm.Deterministic("a", pm.math.exp(mu_a + sd_a * pm.Normal("a_z", shape=size)))
        b = pm.Normal("b", pm.Normal("mu_b", 0, 2), pm.HalfNormal("sd_b", 2), shape=size)
        pm.Bernoulli("y", logit_p=a[item] * (theta[person] - b[item]), observed=data["y"])
    return model


def neuroticism() -> Program:
    """Graded responses of 500 people to five items. Data: Revelle, Wilt and Rosenthal (2010)."""
    items = table("psych", "bfi")[["N1", "N2", "N3", "N4", "N5"]]
    answers = items.dropna().to_numpy(int)[:500] - 1

    def model() -> None:
        with numpyro.plate("items", 5):
            loading = numpyro.sample("loading", dist.LogNormal(0, 1))
            unordered = dist.Normal(0, 2).expand([5]).to_event(1)
            law = dist.TransformedDistribution(unordered, dist.transforms.OrderedTransform())
            cuts = numpyro.sample("cuts", law)
        trait = numpyro.sample("trait", dist.Normal().expand([len(answers)]))
        numpyro.sample("y", dist.OrderedLogistic(trait[:, None] * loading, cuts), obs=answers)

    return model


def partial_credit() -> Density:
    """Answers of no, perhaps and yes, with two steps an item. Data: De Boeck and Wilson (2004)."""
    answers = table("lme4", "VerbAgg")
    person, item, chosen = codes(answers.id), codes(answers["item"]), codes(answers.resp)

    def logdensity(p: Values) -> Array:
        prior = norm.logpdf(p["trait"], 0, p["spread"]).sum() - p["spread"]
        prior += norm.logpdf(p["steps"], 0, 3).sum()
        gains = jnp.cumsum(p["trait"][person, None] - p["steps"][item], axis=1)
        chances = jax.nn.log_softmax(jnp.pad(gains, [(0, 0), (1, 0)]))
        return prior + chances[np.arange(len(chosen)), chosen].sum()

    init = {"trait": np.zeros(person.max() + 1), "steps": np.zeros((24, 2)), "spread": 1.0}
    return Density(logdensity, init, {"spread": constraints.positive})

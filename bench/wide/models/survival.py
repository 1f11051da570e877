"""Times to an event, some of them censored."""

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
from bench.wide.models.common import Data, Formula, Program, formula, standardised, table
from mcjax import constraints


def frailty() -> Formula:
    """Weibull times to infection, two a patient. Data: McGilchrist and Aisbett (1991)."""
    spells = table("survival", "kidney", "id")
    spells["ending"] = np.where(spells.status == 1, "none", "right")
    text = "censored(time, ending) ~ age + sex + (1|id)"
    return formula(text, spells, family="weibull", link="log")


def lung_data() -> Data:
    patients = table("survival", "cancer").dropna(subset=["ph.ecog"])
    covariates = standardised(patients[["age", "sex", "ph.ecog"]])
    return {
        "N": len(patients),
        "design": np.insert(covariates, 0, 1, axis=1),
        "years": patients.time.to_numpy() / 365,
        "died": (patients.status == 2).to_numpy(int),
    }


def lung() -> pm.Model:
    """Accelerated failure times of patients with lung cancer. Data: Loprinzi et al. (1994)."""
    data = lung_data()
    with pm.Model() as model:
        effects, shape = pm.Normal("effects", 0, 2, shape=4), pm.Gamma("shape", 2, 1)
        law = pm.Weibull.dist(shape, pm.math.exp(data["design"] @ effects))
        last_seen = np.where(data["died"], np.inf, data["years"])
        pm.Censored("y", law, lower=None, upper=last_seen, observed=data["years"])
    return model


def veterans() -> Program:
    """Proportional hazards on a random-walk baseline. Data: Kalbfleisch and Prentice (1980)."""
    patients = table("survival", "veteran")
    cells = pd.get_dummies(patients.celltype, drop_first=True).to_numpy(float)
    design = np.column_stack([patients.trt - 1, standardised(patients[["karno", "age"]]), cells])
    days = patients.time.to_numpy(float)[:, None]
    edges = np.append(0, np.quantile(days, np.linspace(0.05, 1, 20)))
    exposure = np.clip(days - edges[:-1], 0, np.diff(edges))
    died = (edges[:-1] < days) & (days <= edges[1:]) & (patients.status.to_numpy()[:, None] == 1)

    def model() -> None:
        effects = numpyro.sample("effects", dist.Normal(0, 2).expand([design.shape[1]]))
        level = numpyro.sample("level", dist.Normal(-5, 3))
        drift = numpyro.sample("drift", dist.HalfNormal(0.5))
        baseline = numpyro.sample("baseline", dist.GaussianRandomWalk(drift, 20))
        log_hazard = level + baseline + (design @ effects)[:, None]
        numpyro.factor("y", (died * log_hazard - exposure * jnp.exp(log_hazard)).sum())

    return model


def melanoma() -> Density:
    """Weibull times to death, for all but a share who are cured. Data: Andersen et al. (1993)."""
    patients = table("MASS", "Melanoma")
    columns = [patients.sex, patients.ulcer, standardised(np.log(patients.thickness))]
    design = np.column_stack([np.ones(len(patients)), *columns])
    log_years, died = np.log(patients.time.to_numpy() / 365), patients.status.to_numpy() == 1

    def logdensity(p: Values) -> Array:
        prior = norm.logpdf(p["cure"], 0, 2.5).sum() + norm.logpdf(p["timing"], 0, 2.5).sum()
        prior += jnp.log(p["shape"]) - p["shape"]
        cure, z = design @ p["cure"], p["shape"] * (log_years - design @ p["timing"])
        ill_and_alive = jax.nn.log_sigmoid(-cure) - jnp.exp(z)
        death = ill_and_alive + jnp.log(p["shape"]) + z - log_years
        survival = jnp.logaddexp(jax.nn.log_sigmoid(cure), ill_and_alive)
        return prior + jnp.where(died, death, survival).sum()

    init = {"cure": np.zeros(4), "timing": np.zeros(4), "shape": 1.0}
    return Density(logdensity, init, {"shape": constraints.positive})

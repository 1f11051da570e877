"""Regressions on splines."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm

from bench.wide.models.common import (
    Formula,
    Program,
    b_splines,
    formula,
    normal,
    standardised,
    table,
)


def motorcycle(spelling: str) -> pm.Model:
    """Penalised splines for the mean and the noise of a crash test. Data: Silverman (1985)."""
    crash = table("MASS", "mcycle")
    with pm.Model() as model:
        curves = []
        for name, size in ("mean", 20), ("log_noise", 10):
            roughness = pm.HalfNormal(f"{name}_roughness", 1)
            steps = normal(f"{name}_steps", 0, roughness, size - 1, spelling)
            weights = pm.math.concatenate([[0.0], steps.cumsum()])
            curves.append(pm.Normal(f"{name}_start", 0, 3) + b_splines(crash.times, size) @ weights)
        pm.Normal("y", curves[0], pm.math.exp(curves[1]), observed=standardised(crash.accel))
    return model


def ozone() -> Formula:
    """A gamma regression on three splines. Data: New York State Department of Conservation."""
    days = table("datasets", "airquality").dropna().rename(columns={"Solar.R": "Sun"})
    text = "Ozone ~ bs(Temp, df=6) + bs(Wind, df=6) + bs(Sun, df=4)"
    return formula(text, days, family="gamma", link="log")


def house_prices() -> Program:
    """Six smooth terms in their mixed-model form. Data: Harrison and Rubinfeld (1978)."""
    tracts = table("MASS", "Boston")
    columns = [np.log(tracts.crim), tracts.nox, tracts.rm, tracts.age, tracts.dis, tracts.lstat]
    linear, y = standardised(np.column_stack(columns)), np.log(tracts.medv.to_numpy())
    from_second_differences = np.linalg.pinv(np.diff(np.eye(12), 2, axis=0))
    bases = np.stack([b_splines(x, 12) @ from_second_differences for x in linear.T], axis=1)
    bases = (bases - bases.mean(0)).reshape(len(y), -1)

    def model() -> None:
        level = numpyro.sample("level", dist.Normal(3, 2))
        slopes = numpyro.sample("slopes", dist.Normal(0, 1).expand([6]))
        roughness = numpyro.sample("roughness", dist.HalfNormal(1).expand([6]))
        z = numpyro.sample("bends_z", dist.Normal().expand([6, 10]))
        bends = numpyro.deterministic("bends", roughness[:, None] * z)
        noise = numpyro.sample("noise", dist.Exponential(1))
        fitted = level + linear @ slopes + bases @ bends.ravel()
        numpyro.sample("y", dist.StudentT(4, fitted, noise), obs=y)

    return model

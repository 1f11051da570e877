"""Fit the eight-schools data (Rubin 1981) with 4,096 chains. `make demo` runs this."""

import numpy as np
from jax.scipy.stats import cauchy, norm

import mcjax

schools = {
    "effect": np.array([28.0, 8, -3, 7, -1, 1, 18, 12]),
    "error": np.array([15.0, 10, 16, 11, 9, 11, 10, 18]),
}


def logdensity(p, data):
    theta = p["mu"] + p["tau"] * p["z"]
    prior = norm.logpdf(p["mu"], 0, 5) + cauchy.logpdf(p["tau"], 0, 5) + norm.logpdf(p["z"]).sum()
    return prior + norm.logpdf(data["effect"], theta, data["error"]).sum()


result = mcjax.sample(
    logdensity,
    {"mu": 0.0, "tau": 1.0, "z": np.zeros(8)},
    key=0,
    data=schools,
    constraints={"tau": mcjax.constraints.positive},
    num_chains=4096,
    num_draws=100,
)
print(result.summary())
print(result)

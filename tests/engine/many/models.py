"""Models with known posteriors, which the tests of `sample_many` share."""

import jax.numpy as jnp
import numpy as np
import scipy.special

from mcjax import constraints

NUM_ROWS = 20
NORMAL = {"init": {"mu": 0.0, "sigma": 1.0}, "constraints": {"sigma": constraints.positive}}


def normal(p, y):
    """Normal observations, with flat priors on the mean and on the log of the sd."""
    return -(len(y) + 1) * jnp.log(p["sigma"]) - jnp.sum(((y - p["mu"]) / p["sigma"]) ** 2) / 2


def normal_data(count, decades=0):
    """Data sets whose scales span so many orders of magnitude."""
    rng = np.random.default_rng(count)
    scales = 10 ** rng.uniform(-decades / 2, decades / 2, (count, 1))
    return scales * (3 * rng.normal(size=(count, 1)) + rng.normal(size=(count, NUM_ROWS)))


def normal_means(y):
    """The posterior means. The variance is inverse gamma, with this shape and rate."""
    shape, rate = (y.shape[-1] - 1) / 2, y.var(-1) * y.shape[-1] / 2
    return {"mu": y.mean(-1), "sigma": np.sqrt(rate) / scipy.special.poch(shape - 0.5, 0.5)}


def mixture(x, data):
    """Equal normal modes at `centre +- gap`. A precision of zero makes it improper."""
    offsets = x - data["centre"] + jnp.array([-1, 1]) * data["gap"]
    return jnp.logaddexp(*(-data["precision"] * offsets**2 / 2))


def mixture_data(count, two_modes=(), improper=()):
    data = {"centre": np.zeros(count), "gap": np.zeros(count), "precision": np.ones(count)}
    data["centre"] += np.linspace(-0.5, 0.5, count)
    data["gap"][list(two_modes)], data["precision"][list(improper)] = 8, 0
    return data


def kinds(result):
    return [problem.kind for problem in result.diagnosis.problems]

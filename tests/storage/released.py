"""The calls whose results and pickles the files in `version_1/release_*` hold.

A pickle finds these functions by their names, and a checkpoint knows them by their values. So they
must never be edited or moved.
"""

import jax.numpy as jnp
import numpy as np

import mcjax
from mcjax import constraints, distributions, kernels

OBSERVED = np.array([-1.0, 0.5, 2.0])
# The data sets of `sample_many`. The second is refused, and the fourth has two modes.
CENTRES = {
    "centre": np.array([0.0, np.nan, 1.0, 0.0, 2.0, 3.0]),
    "gap": np.array([0.0, 0.0, 0.0, 8.0, 0.0, 0.0]),
}
MANY = {"init": 0.0, "key": 0, "data": CENTRES, "num_chains": 8, "num_draws": 100}


def normal(x):
    return -jnp.sum((x - 1) ** 2) / 2


def funnel(x):
    """A standard normal log scale, and 60 effects with that scale."""
    return -(x[0] ** 2) / 2 - jnp.sum(x[1:] ** 2) * jnp.exp(-2 * x[0]) / 2 - 60 * x[0]


def mixture(x, data):
    return jnp.logaddexp(*(-((x - data["centre"] + s * data["gap"]) ** 2) / 2 for s in (-1, 1)))


def labelled(y):
    """Each observation has its own label, and lies around that label plus a shared shift."""
    import numpyro

    shift = numpyro.sample("shift", numpyro.distributions.Normal())
    with numpyro.plate("rows", len(y)):
        label = numpyro.sample("label", numpyro.distributions.Bernoulli(0.5))
        numpyro.sample("y", numpyro.distributions.Normal(shift + label), obs=y)


def located(y):
    import numpyro

    mean = numpyro.sample("mean", numpyro.distributions.Normal())
    numpyro.sample("y", numpyro.distributions.Normal(mean), obs=y)


def objects():
    """One of each kind of thing that a user of either release could pickle."""
    wide = distributions.normal(1.0, 2.0)
    result = mcjax.sample(normal, 1.0, key=0, constraints=constraints.interval(-9, 11), num_draws=8)
    return {
        "result": result,
        "summary": result.summary(),
        "kernels": [kernels.hmc(num_steps=3), kernels.nuts(), kernels.slice_sampler()],
        "constraint": constraints.interval(-9, 11),
        "distribution": wide,
        "estimate": mcjax.expectation(normal, wide, key=0, num_samples=1000),
        "rejection": mcjax.rejection_sample(normal, wide, key=0, num_samples=100),
        "inversion": mcjax.inverse_cdf_sample(logdensity=normal, key=0, num_samples=100),
        "smc": mcjax.smc(normal, wide, key=0, num_particles=256),
        "proposal": mcjax.fit_proposal(normal, np.zeros(2)),
        "model": mcjax.from_numpyro(located, OBSERVED),
        "public": {name: getattr(mcjax, name) for name in mcjax.__all__ if _is_named(mcjax, name)},
        "of kernels": {x: getattr(kernels, x) for x in kernels.__all__ if _is_named(kernels, x)},
    }


def _is_named(module, name):
    return callable(getattr(module, name))

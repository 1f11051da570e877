"""Quick ways to put one function through mcjax's checks."""

import jax.numpy as jnp
import numpy as np

import mcjax
from tests.regression import fit


def sample(logdensity, data=None, init=None, **options):
    """A standard normal prior times `logdensity`. By default there are four parameters."""

    def posterior(a, *data):
        return logdensity(a, *data) - jnp.sum(a**2) / 2

    init = np.zeros(4) if init is None else init
    return mcjax.sample(posterior, init, key=0, data=data, **options)


def evaluated(function, data):
    """A pair of numbers `beta`, and what mcjax computes for `function(beta, data)`."""
    result = fit()
    values = result.predict(lambda _, p, x: function(p["beta"], x), key=0, data=data, thin=1000)
    return result.draws["beta"][0, 0], values[0, 0]

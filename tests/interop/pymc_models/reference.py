"""Compare a translated model with PyMC's own log-density. Nothing is compiled."""

import jax
import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose

import mcjax

STEP = 1e-6


@pytest.fixture(autouse=True)
def in_python():
    """PyTensor runs its graphs in Python, which for a few points is far sooner than compiling."""
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        yield


def model_of(build):
    with pm.Model() as model:
        build()
    return model


def assert_agrees_with_pymc(model, mode="FAST_COMPILE"):
    """Check the value near the initial point, and the slope along each continuous variable.

    The slopes are differences of PyMC's log-density, so they exist even where its gradient fails.
    """
    read, rng = mcjax.from_pymc(model), np.random.default_rng(0)
    floats = {k: x + rng.normal(0, 0.1, x.shape) for k, x in read.init.items() if x.dtype == float}
    point, logp = read.init | floats, model.compile_logp(mode=mode)
    value, gradient = jax.value_and_grad(lambda x: read.logdensity(point | x))(floats)
    assert np.isfinite(value)
    with np.errstate(all="ignore"):
        assert_allclose(value, logp(point), rtol=1e-8)
        for name, x in floats.items():
            step = rng.normal(0, STEP, x.shape)
            change = logp(point | {name: x + step}) - logp(point | {name: x - step})
            slope = np.sum(gradient[name] * step)
            assert_allclose(slope, change / 2, rtol=1e-5, atol=1e-6 * STEP, err_msg=name)
    return read

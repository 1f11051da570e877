import jax
import numpy as np
import pytest

from bench import logistic
from tests.assertions import assert_chain_mean


@pytest.mark.slow
@pytest.mark.parametrize("name", logistic.SAMPLERS)
def test_the_numpy_samplers_draw_from_the_density_that_mcjax_is_given(name):
    """Under any smooth density, the mean of the gradient times an offset is minus one."""
    mode, factor = logistic.laplace()
    rng = np.random.default_rng(0)
    starts = mode + rng.normal(size=(70, logistic.SIZE)) @ factor.T
    draws = logistic.SAMPLERS[name](rng, starts, 30 if name == "hmc" else 400)[-10:].swapaxes(0, 1)
    slopes = jax.jit(jax.vmap(jax.vmap(jax.grad(logistic.logdensity))))(draws)
    assert_chain_mean(slopes * (draws - mode), -1)
    assert np.ptp(draws, axis=1).any()

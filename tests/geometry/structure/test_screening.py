"""The quick test for a dense Hessian, which must never turn away a model that has structure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mcjax.geometry.structure.screening import is_plainly_dense
from mcjax.state import State
from tests.geometry.structure.test_analysis import (
    DESIGN,
    SIZE,
    band,
    crossed,
    sum_and_trend,
    two_sums,
)


def regression(x):
    return -jnp.sum(jax.nn.softplus(DESIGN @ x / 20)) - x @ x


def band_and_curved_sum(x):
    return band(x) - jnp.cosh(x.sum() / 5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "logdensity", [regression, band, crossed, two_sums, sum_and_trend, band_and_curved_sum]
)
def test_only_a_dense_part_of_high_rank_counts(logdensity, dtype):
    def evaluate(points):
        gradient = jax.jit(jax.vmap(jax.grad(logdensity)))(points.astype(float))
        return State(points, None, np.asarray(gradient, dtype))

    point = np.random.default_rng(0).normal(0, 0.3, SIZE).astype(dtype)
    found = is_plainly_dense(evaluate, point, np.full(SIZE, 0.5))
    # Rounding may hide a dense Hessian in float32, which costs only the time of a closer look.
    assert found == (logdensity is regression) or (dtype == np.float32 and not found)

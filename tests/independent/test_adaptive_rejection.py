import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from mcjax import DensityError, adaptive_rejection_sample
from tests.independent.assertions import assert_estimates, assert_law
from tests.independent.examples import THREE_NORMALS

FAMILIES = {
    "normal": lambda z: -(z**2) / 2 - math.log(2 * math.pi) / 2,
    "gamma": lambda z: 2 * jnp.log(z) - z - math.log(2),
    "laplace": lambda z: -abs(z) - math.log(2),
    "exponential": lambda z: jnp.where(z > 0, -z, -jnp.inf),
    "uniform": lambda z: jnp.where(abs(z - 0.5) < 0.5, 0.0, -jnp.inf),
    "three normals": THREE_NORMALS.logdensity,
    "student": lambda z: -3 * jnp.log1p(z**2 / 5),
    "far second mode": lambda z: jnp.logaddexp(-(z**2) / 2, -((z - 60) ** 2) / 2),
    "gap": lambda z: jnp.where(abs(z) > 0.5, -(z**2) / 2, -jnp.inf),
    "rising": lambda z: z,
    "flat": lambda z: 0 * z,
    "empty": lambda z: z - jnp.inf,
}


def logdensity(x, data):
    """One function for all the families, so that they share their programs."""
    index, loc, scale = data
    return jax.lax.switch(index, list(FAMILIES.values()), (x - loc) / scale) - jnp.log(scale)


def run(family, loc=0.0, scale=1.0, **options):
    data = np.array(list(FAMILIES).index(family)), loc, scale
    return adaptive_rejection_sample(logdensity, key=0, num_samples=50_000, data=data, **options)


@pytest.mark.parametrize("derivative_free", [False, True])
@pytest.mark.parametrize(("loc", "scale"), [(0.0, 1.0), (-3e6, 1e5), (1e-3, 1e-7), (1e4, 1e3)])
@pytest.mark.parametrize(
    ("family", "law"),
    [
        ("normal", stats.norm),
        ("gamma", lambda loc, scale: stats.gamma(3, loc, scale)),
        ("laplace", stats.laplace),
        ("exponential", stats.expon),
    ],
)
def test_log_concave_laws_at_any_location_and_scale(family, law, loc, scale, derivative_free):
    result = run(family, loc, scale, derivative_free=derivative_free)
    assert_law(result.draws, law(loc, scale))
    assert_estimates(result.log_evidence, 0.0)
    assert result.acceptance_rate.value > 0.9


@pytest.mark.parametrize("derivative_free", [False, True])
def test_limits_truncate_and_walls_are_found(derivative_free):
    options = {"derivative_free": derivative_free}
    assert_law(run("normal", lower=8, **options).draws, stats.truncnorm(8, np.inf))
    assert_law(run("normal", lower=-1, upper=0.5, **options).draws, stats.truncnorm(-1, 0.5))
    assert_law(run("uniform", **options).draws, stats.uniform())
    assert_law(run("flat", lower=2, upper=5, **options).draws, stats.uniform(2, 3))


@pytest.mark.parametrize("derivative_free", [False, True])
@pytest.mark.parametrize(
    ("family", "message"),
    [
        ("three normals", "not log-concave.*ARMS"),
        ("student", "not log-concave"),
        ("far second mode", "not log-concave"),
        ("gap", "not log-concave"),
        ("rising", "no finite integral"),
        ("flat", "no finite integral"),
        ("empty", "every point"),
    ],
)
def test_unsuitable_densities_are_refused(family, message, derivative_free):
    with pytest.raises(DensityError, match=message):
        run(family, derivative_free=derivative_free)


@pytest.mark.slow
def test_float32(float32):
    result = adaptive_rejection_sample(lambda x: 2 * jnp.log(x) - x, key=0, num_samples=50_000)
    assert result.draws.dtype == np.float32
    assert_law(result.draws, stats.gamma(3))

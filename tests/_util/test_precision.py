import jax.numpy as jnp
import numpy as np
import pytest

from mcjax._util import precision
from mcjax.independent.resolution import Resolution

NORMALS = np.random.default_rng(0).standard_normal((256, 1))


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_spacing_is_numpys(dtype):
    values = np.array([0.3, 1, 1000], dtype)
    np.testing.assert_array_equal(precision.spacing(-values), np.spacing(values))


def test_the_worst_scalar_is_named_and_float64_is_advised_only_where_it_is_off():
    points = {
        "a": NORMALS[:, 0],
        "b": NORMALS + np.array([0, 1e7]),
        "count": np.arange(256) + 2**30,
    }
    assert not Resolution.of(points).problems
    (problem,) = Resolution.of(points | {"b": points["b"].astype(np.float32)}).problems
    assert (problem.kind, problem.subject) == ("precision", "b[1]")
    assert "jax_enable_x64" in problem.remedy
    (problem,) = Resolution.of(NORMALS + 1e16).problems
    assert "jax_enable_x64" not in problem.remedy


def test_a_large_constant_is_doubted_only_if_nothing_else_varies():
    constant = np.full(256, 2e9, np.float32)
    assert Resolution.of(constant).problems
    assert not Resolution.of((constant, NORMALS)).problems


@pytest.mark.parametrize("count", [1e6, 1e7, 1e8])
def test_large_terms_that_cancel_are_seen_as_noise(count):
    def problems(dtype):
        def poisson(rates):
            constant = dtype(count * np.log(count) - count)
            return (dtype(count) * np.log(rates) - rates - constant)[:, 0]

        points = (count + count**0.5 * NORMALS).astype(dtype)
        return precision.logdensity_problems("logdensity", poisson, points)

    assert "large terms cancel" in problems(np.float32)[0].cause
    assert not problems(np.float64)


@pytest.mark.parametrize(
    "logdensity",
    [
        lambda x: -(x**2) / 2 - 1e4,
        lambda x: 5 * np.sin(30 * x) - abs(x),
        lambda x: np.where(x > 0, 0, -1).astype(x.dtype),
        lambda x: np.where(x > 0, -x, -jnp.inf),
    ],
)
def test_ripples_kinks_jumps_and_walls_are_not_noise(logdensity):
    points = NORMALS.astype(np.float32)
    assert not precision.logdensity_problems("logdensity", lambda x: logdensity(x[:, 0]), points)

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaincc, ndtr, ndtri
from scipy import stats

from mcjax import ArgumentError, DensityError, DiagnosisWarning, inverse_cdf_sample
from mcjax.independent.quantile_table import tabulate
from tests.assertions import FALSE_ALARM, assert_mean
from tests.independent.assertions import assert_law
from tests.independent.examples import THREE_NORMALS

N = 2**17


def draws(num_samples=N, **law):
    return inverse_cdf_sample(key=0, num_samples=num_samples, **law).draws


@pytest.mark.parametrize(
    ("quantile", "law"),
    [
        (lambda u: -jnp.log1p(-u) / 3, stats.expon(scale=1 / 3)),
        (lambda u: jnp.tan(jnp.pi * (u - 0.5)), stats.cauchy()),
        (lambda u: (1 - u) ** (-1 / 5), stats.pareto(5)),
        (ndtri, stats.norm()),
    ],
)
def test_a_quantile_function_gives_its_law(quantile, law):
    assert_law(draws(300_001, quantile=quantile), law)


@pytest.mark.parametrize(
    ("description", "law"),
    [
        ({"cdf": lambda x: 1 - jnp.exp(-3 * x)}, stats.expon(scale=1 / 3)),
        ({"cdf": lambda x: 1 - x**-5, "lower": 1}, stats.pareto(5)),
        ({"cdf": lambda x, m: ndtr((x - m) * 1e3), "data": -1e6}, stats.norm(-1e6, 1e-3)),
        ({"cdf": ndtr, "lower": -1, "upper": 2}, stats.truncnorm(-1, 2)),
    ],
)
def test_a_distribution_function_gives_its_law(description, law):
    assert_law(draws(2**14, **description), law)


def test_bisection_gives_the_same_draws_as_the_quantile_function():
    np.testing.assert_allclose(draws(100, cdf=ndtr), draws(100, quantile=ndtri), atol=1e-12)


def test_a_stepped_distribution_function_gives_exactly_its_atoms():
    def cdf(x):
        return jnp.where(x < 0, 0, gammaincc(jnp.floor(x.clip(0, 99)) + 1, 2.0))

    counts = draws(2048, cdf=cdf, lower=0)
    np.testing.assert_array_equal(counts, counts.round())
    assert_mean(counts[:, None] == np.arange(4), stats.poisson(2).pmf(np.arange(4)))


def test_a_table_gives_its_values_and_never_an_impossible_one():
    picked = draws(probabilities=[0, 2, 0, 3, 5, 0], values=list("abcdef"))
    values, counts = np.unique(picked, return_counts=True)
    assert values.tolist() == ["b", "d", "e"]
    assert stats.chisquare(counts, N * np.array([0.2, 0.3, 0.5])).pvalue > FALSE_ALARM


def test_a_mixture_is_drawn_from_its_log_density_alone():
    result = inverse_cdf_sample(key=0, num_samples=N, logdensity=THREE_NORMALS.logdensity)
    assert result.error <= 1e-10
    assert_law(result.draws, THREE_NORMALS)
    x = result.draws
    assert_mean(np.stack([x, (x + 0.1) ** 2, x <= 0], 1), [-0.1, 9.065, 0.448758])


class TwoNeedles:
    def logpdf(self, x):
        return np.logaddexp(stats.norm.logpdf(x, -777, 0.05), stats.norm.logpdf(x, 31, 0.01))

    def cdf(self, x):
        return (stats.norm.cdf(x, -777, 0.05) + stats.norm.cdf(x, 31, 0.01)) / 2


@pytest.mark.parametrize(
    "law",
    [
        stats.norm(),
        stats.norm(1e5, 3),
        stats.norm(0, 1e-12),
        stats.cauchy(),
        stats.t(0.3),
        stats.gamma(0.3),
        stats.laplace(0.3),
        stats.uniform(0.3, 0.4),
        TwoNeedles(),
    ],
)
@pytest.mark.parametrize("tolerance", [1e-6, 1e-10])
def test_the_table_is_as_accurate_as_it_says_with_no_limits_given(law, tolerance):
    def evaluate(x):
        with np.errstate(all="ignore"):
            return law.logpdf(x) - 50

    table, error, _ = tabulate(evaluate, -np.inf, np.inf, tolerance)
    tail = np.logspace(-12, -1, 1000)
    levels = np.concatenate([tail, np.random.default_rng(0).random(20_000), 1 - tail])
    quantiles = jax.jit(type(table).quantile)(table, levels)
    assert error <= tolerance
    assert abs(law.cdf(np.asarray(quantiles)) - levels).max() <= tolerance


def test_float32_draws_are_finite_and_right(float32):
    assert_law(draws(logdensity=lambda x: 1.5 * jnp.log(x) - x), stats.gamma(2.5))
    assert_law(draws(quantile=ndtri), stats.norm())
    assert_law(draws(2**14, cdf=ndtr), stats.norm())


def test_an_accuracy_that_floats_cannot_give_is_reported():
    with pytest.warns(DiagnosisWarning, match="tolerance"):
        result = inverse_cdf_sample(
            key=0, num_samples=N, logdensity=lambda x: -jnp.log(x * (1 - x)) / 2, lower=0, upper=1
        )
    assert 1e-10 < result.error < 1e-6
    assert_law(result.draws, stats.beta(0.5, 0.5))


def test_a_region_of_nans_is_reported():
    with pytest.warns(DiagnosisWarning, match="NaN near"):
        draws(logdensity=lambda x: jnp.where(x > 1, jnp.nan, -(x**2)))


@pytest.mark.parametrize(
    ("law", "error", "message"),
    [
        ({}, ArgumentError, "exactly one"),
        ({"cdf": ndtr, "quantile": ndtri}, ArgumentError, "exactly one"),
        ({"quantile": ndtri, "lower": 0}, ArgumentError, "lower has no meaning"),
        ({"cdf": ndtr, "lower": [0, 0]}, ArgumentError, "one-dimensional"),
        ({"probabilities": [1, -1]}, ArgumentError, "negative"),
        ({"probabilities": [1, 1], "values": [1]}, ArgumentError, "one for each"),
        ({"probabilities": [1], "num_samples": 1e15}, ArgumentError, "Lower num_samples"),
        ({"quantile": lambda u: jnp.log(u - 0.5)}, DensityError, "NaN"),
        ({"cdf": lambda x: ndtr(x) / 2}, DensityError, "not from 0 to 1"),
        ({"cdf": lambda x: jnp.exp(-(x**2))}, DensityError, "falls"),
        ({"logdensity": lambda x: -jnp.log1p(abs(x))}, DensityError, "finite integral"),
        ({"logdensity": lambda x: x**2}, DensityError, "finite integral"),
        ({"logdensity": lambda x: x - jnp.inf}, DensityError, "every point"),
    ],
)
def test_bad_input_is_named(law, error, message):
    with pytest.raises(error, match=message):
        draws(**{"num_samples": 100} | law)

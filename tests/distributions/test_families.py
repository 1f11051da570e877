import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from mcjax import ArgumentError
from mcjax import distributions as laws
from mcjax.distributions.composite import as_distribution
from mcjax.distributions.multivariate import Elliptical
from mcjax.jaxpr.program import Program
from tests.assertions import assert_mean
from tests.independent.assertions import assert_law
from tests.independent.examples import THREE_NORMALS

N = 50_000
MEAN, COVARIANCE = np.array([1.0, -2.0]), np.array([[2.0, -1.2], [-1.2, 1.0]])


def draw_and_evaluate(law, count=N):
    def run(key):
        draws = law.sample(key, count)
        return draws, law.log_prob(draws)

    return jax.device_get(Program(run, jax.random.key(0))(jax.random.key(0)))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (laws.normal(1, 2), stats.norm(1, 2)),
        (laws.uniform(-1, 3), stats.uniform(-1, 4)),
        (laws.cauchy(1, 2), stats.cauchy(1, 2)),
        (laws.laplace(1, 2), stats.laplace(1, 2)),
        (laws.student_t(2.5, 1, 2), stats.t(2.5, 1, 2)),
        (laws.beta(0.4, 3), stats.beta(0.4, 3)),
        (laws.gamma(1, 4), stats.gamma(1, scale=1 / 4)),
        (laws.custom(jax.random.exponential, lambda x: -x), stats.expon()),
    ],
)
def test_draws_and_densities_match_scipy(ours, theirs):
    draws, log_probs = draw_and_evaluate(ours)
    assert_law(draws, theirs)
    np.testing.assert_allclose(log_probs, theirs.logpdf(draws), rtol=1e-9, atol=1e-12)


def test_array_parameters_give_independent_elements_in_float32(float32):
    shapes = np.array([0.2, 1.7, 3000])
    draws, log_probs = draw_and_evaluate(laws.gamma(shapes))
    assert (draws.dtype, log_probs.shape) == (np.float32, (N,))
    for column, shape in zip(draws.T, shapes, strict=True):
        assert_law(column, stats.gamma(shape))
    assert_mean((draws - shapes) * np.roll(draws - shapes, 1, 1), 0)


@pytest.mark.parametrize(
    ("ours", "theirs", "marginal"),
    [
        (
            laws.multivariate_normal(MEAN, COVARIANCE),
            stats.multivariate_normal(MEAN, COVARIANCE),
            stats.norm,
        ),
        (
            Elliptical(MEAN, np.linalg.cholesky(COVARIANCE), 3),
            stats.multivariate_t(MEAN, COVARIANCE, 3),
            lambda *args: stats.t(3, *args),
        ),
    ],
)
def test_correlated_vectors_match_scipy(ours, theirs, marginal):
    draws, log_probs = draw_and_evaluate(ours)
    assert_law(draws.sum(1), marginal(MEAN.sum(), COVARIANCE.sum() ** 0.5))
    np.testing.assert_allclose(log_probs, theirs.logpdf(draws))


def test_a_gamma_density_is_finite_at_its_smallest_draw(float32):
    tiny = float(np.finfo(np.float32).tiny)
    expected = stats.gamma(0.01, scale=100).logpdf(tiny)
    assert laws.gamma(0.01, 0.01).log_prob(tiny) == pytest.approx(expected, rel=1e-5)


def test_a_mixture_has_its_weights():
    parts = [laws.normal(-5, 2), laws.normal(0, 1), laws.normal(3, 0.5)]
    draws, log_probs = draw_and_evaluate(laws.mixture(parts, [2, 5, 3]))
    assert_law(draws, THREE_NORMALS)
    densities = stats.norm.pdf(draws[:, None], THREE_NORMALS.means, THREE_NORMALS.scales)
    np.testing.assert_allclose(log_probs, np.log(densities @ THREE_NORMALS.weights))


def test_a_pytree_is_a_product_and_numpyro_is_zero_off_its_support():
    numpyro = pytest.importorskip("numpyro")
    foreign = numpyro.distributions.Exponential(np.ones(2), validate_args=False)
    law = as_distribution("prior", {"a": laws.normal(), "b": foreign})
    draws, log_probs = draw_and_evaluate(law, 5)
    np.testing.assert_allclose(log_probs, stats.norm.logpdf(draws["a"]) - draws["b"].sum(1))
    assert law.log_prob({"a": 0.0, "b": np.array([1.0, -1.0])}) == -np.inf


def test_parameters_may_be_traced_and_a_key_may_be_an_int():
    assert jax.grad(lambda loc: laws.normal(loc, 2).log_prob(1.0))(0.0) == 0.25
    assert laws.uniform().sample(3) == laws.uniform().sample(jax.random.key(3))
    assert laws.uniform().log_prob(1.5) == -jnp.inf


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: laws.normal(0, 0), "scale"),
        (lambda: laws.normal("a"), "loc"),
        (lambda: laws.normal([0, 0], [1, 1, 1]), "broadcast"),
        (lambda: laws.uniform(1, 1), "high - low"),
        (lambda: laws.uniform(0, np.inf), "high"),
        (lambda: laws.multivariate_normal(MEAN, np.eye(3)), "shape"),
        (lambda: laws.multivariate_normal(MEAN, [[1, 2], [2, 1]]), "positive definite"),
        (lambda: laws.mixture([laws.normal()], [1, 1]), "one for each"),
        (lambda: laws.mixture([1.0]), "not a distribution"),
    ],
)
def test_bad_parameters_are_named(make, message):
    with pytest.raises(ArgumentError, match=message):
        make()

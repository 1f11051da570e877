"""Densities that JAX cannot trace, or cannot differentiate in reverse mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mcjax
from tests.assertions import assert_within_errors

MEAN, COVARIANCE = np.array([1.0, -20.0]), np.array([[1.0, 9.0], [9.0, 100.0]])
PRECISION = np.linalg.inv(COVARIANCE)


def normal(x):
    assert isinstance(x, np.ndarray)
    return -np.einsum("...i,ij,...j", x - MEAN, PRECISION, x - MEAN) / 2


def slope(x):
    return (MEAN - x) @ PRECISION


def assert_moments(result, mean, sd):
    table = result.summary()
    assert_within_errors(table["mean"], mean, table["mcse_mean"])
    assert_within_errors(table["sd"], sd, table["mcse_sd"])


@pytest.mark.slow_cases("batched", "gradient")
@pytest.mark.parametrize(
    ("f", "options"),
    [
        (normal, {}),
        (normal, {"batched": True}),
        (normal, {"gradient": slope}),
        (lambda x: (normal(x), slope(x)), {"gradient": True, "batched": True}),
    ],
    ids=["plain", "batched", "gradient", "both"],
)
def test_a_numpy_density_is_sampled(f, options):
    result = mcjax.sample(mcjax.black_box(f, **options), np.zeros(2), key=0)
    assert_moments(result, MEAN, [1, 10])
    assert ("diverging" in result.stats) == ("gradient" in options)


@pytest.mark.slow
def test_data_constraints_and_python_branches_work_in_float32(float32):
    def poisson(p, counts):
        assert isinstance(counts, np.ndarray)
        return stats.poisson.logpmf(counts, p["rate"]).sum() if p["rate"] < 1e6 else -np.inf

    positive = {"rate": mcjax.constraints.positive}
    counts, logdensity = np.array([0, 3, 1]), mcjax.black_box(poisson)
    result = mcjax.sample(logdensity, {"rate": 1.0}, key=0, data=counts, constraints=positive)
    assert_moments(result, 5 / 3, 5**0.5 / 3)


@pytest.mark.parametrize("calls", [0, 3000], ids=["at once", "later"])
def test_the_users_exception_comes_back_as_itself(calls):
    error, made = ZeroDivisionError("the solver failed"), []

    def failing(x):
        made.append(x)
        if len(made) > calls:
            raise error
        return normal(x)

    with pytest.raises(ZeroDivisionError) as caught:
        mcjax.sample(mcjax.black_box(failing), np.zeros(2), key=0)
    assert caught.value is error


def test_a_random_function_is_doubted():
    rng = np.random.default_rng(0)
    noisy = mcjax.black_box(lambda x: normal(x) + 0.3 * rng.normal())
    with pytest.warns(mcjax.DiagnosisWarning) as caught:
        mcjax.sample(noisy, np.zeros(2), key=0, num_draws=200)
    assert any("at the same position" in str(x.message) for x in caught)


@pytest.mark.parametrize(
    ("f", "message"), [(lambda x: x, "sum its terms"), (lambda x: None, "real numbers")]
)
def test_a_result_that_is_not_one_number_is_refused(f, message):
    with pytest.raises(mcjax.DensityError, match=message):
        mcjax.sample(mcjax.black_box(f), np.zeros(2), key=0)


@pytest.mark.parametrize(
    ("gradient", "message"),
    [(True, r"must return \(value, gradient\)"), (lambda x: -x["a"], "laid out like the position")],
)
def test_a_gradient_in_the_wrong_form_is_refused(gradient, message):
    logdensity = mcjax.black_box(lambda x: -(x["a"] ** 2) / 2, gradient=gradient)
    with pytest.raises(mcjax.DensityError, match=message):
        mcjax.sample(logdensity, {"a": 0.0}, key=0)


def test_batched_is_true_or_false():
    with pytest.raises(mcjax.ArgumentError, match="batched is 16"):
        mcjax.black_box(normal, batched=16)


def test_data_that_jax_has_computed_are_refused():
    logdensity = mcjax.black_box(lambda x, data: -((x - data) ** 2))
    with pytest.raises(TypeError, match="must be fixed NumPy values"):
        jax.eval_shape(logdensity, 0.0, 1.0)


def test_the_error_for_an_untraceable_density_names_black_box():
    with pytest.raises(mcjax.DensityError, match="black_box"):
        mcjax.sample(lambda x: stats.norm.logpdf(x).sum(), np.zeros(2), key=0)


@pytest.mark.slow
def test_a_run_is_saved_and_extended(tmp_path):
    logdensity = mcjax.black_box(normal, batched=True)
    first = mcjax.sample(logdensity, np.zeros(2), key=1)
    first.save(tmp_path / "run.npz")
    longer = mcjax.load(tmp_path / "run.npz").extend(100, logdensity=logdensity)
    np.testing.assert_array_equal(longer.draws, first.extend(100).draws)


def test_a_while_loop_is_differentiated_forwards():
    def root(x):
        """The square root of x, by Newton's method."""
        return jax.lax.while_loop(
            lambda r: abs(r * r - x) > 1e-12 * x, lambda r: (r + x / r) / 2, x
        )

    result = mcjax.sample(lambda x: -2 * jnp.log(root(jnp.exp(x))) ** 2, 0.0, key=0)
    assert "diverging" in result.stats
    assert_moments(result, 0, 1)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 5, 12])
def test_the_fitted_proposal_is_exact_on_a_skewed_target(size):
    """The logs of gamma variables, whose moments are polygamma functions."""
    shapes = np.linspace(1, 4, size)
    logdensity = mcjax.black_box(lambda x: (shapes * x - np.exp(x)).sum(1), batched=True)
    result = mcjax.sample(logdensity, np.zeros(size), key=0, target_ess=30_000)
    assert_moments(result, stats.loggamma(shapes).mean(), stats.loggamma(shapes).std())

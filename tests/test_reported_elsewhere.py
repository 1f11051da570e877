"""Small models of the kinds on which other samplers have failed. Each names its public report."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.experimental.ode import odeint
from jax.scipy.special import ndtr
from scipy import special, stats

import mcjax
from mcjax import constraints, kernels
from tests.assertions import assert_within_errors

pytestmark = pytest.mark.slow


def assert_means(result, name, truth):
    table = result.summary()[name]
    assert_within_errors(table["mean"], truth, table["mcse_mean"])


def mean_on_grid(values, logs):
    return (special.softmax(logs) * values).sum()


@pytest.mark.parametrize("kernel", [kernels.hmc(), kernels.nuts()], ids=["hmc", "nuts"])
def test_a_long_run_has_the_right_variance(kernel):
    """stan#2178 and pymc#1763: a bias of a few percent, or less, on a normal target."""
    precision = np.linalg.inv([[1.0, 1.0], [1.0, 4.0]])
    result = mcjax.sample(
        lambda x: -x @ precision @ x / 2, np.zeros(2), key=0, kernel=kernel, target_ess=1e6
    )
    assert_within_errors(result.summary()["sd"], [1, 2], result.summary()["mcse_sd"])


def test_a_scale_that_presses_against_its_uniform_prior(float32):
    """pymc#1421."""
    y = np.random.default_rng(0).normal(0, 1.2, 100)

    def model():
        scale = numpyro.sample("scale", dist.Uniform(0, 1))
        numpyro.sample("y", dist.Normal(0, scale), obs=y)

    grid = np.linspace(0.5, 1, 200_001)
    truth = mean_on_grid(grid, -100 * np.log(grid) - y @ y / grid**2 / 2)
    assert_means(mcjax.from_numpyro(model).sample(key=0), "scale", truth)


def test_centred_effects_with_a_high_precision(float32):
    """pymc#982."""
    y = np.random.default_rng(1).normal(size=100)

    def model():
        log_precision = numpyro.sample("log_precision", dist.Normal(3, 1))
        effects = numpyro.sample("effects", dist.Normal(np.zeros(100), jnp.exp(-log_precision / 2)))
        numpyro.sample("y", dist.Normal(effects, 1), obs=y)

    grid = np.linspace(-4, 10, 2001)
    logs = stats.norm.logpdf(y[:, None], 0, np.sqrt(1 + np.exp(-grid))).sum(0) - (grid - 3) ** 2 / 2
    assert_means(mcjax.from_numpyro(model).sample(key=0), "log_precision", mean_on_grid(grid, logs))


def test_narrow_priors_far_from_the_starts(float32):
    """numpyro#597: the likelihood is NaN wherever a length is negative, as at many starts."""
    centres = np.linspace(20, 55, 21)

    def model():
        lengths = numpyro.sample("lengths", dist.Normal(centres, 0.1))
        numpyro.factor("fit", 3 * jnp.log(lengths).sum())

    assert_means(mcjax.from_numpyro(model).sample(key=0), "lengths", centres + 0.03 / centres)


def test_a_gradient_that_is_nan_where_the_density_is_finite():
    """numpyro#236 and #729: a power of a clipped level."""

    def logdensity(x):
        return -((x - 6) ** 2) / 2 + (x * (x > 0)) ** 0.5

    grid = np.linspace(-2, 14, 20_001)
    truth = mean_on_grid(grid, logdensity(grid))
    assert_means(mcjax.sample(logdensity, 0.0, key=0), "x", truth)


def test_truncation_at_infinity_is_refused_for_its_gradient():
    """Turing#1722."""

    def logdensity(log_scale):
        mass = ndtr(jnp.inf / jnp.exp(log_scale)) - 0.5
        return -(log_scale**2) / 2 - jnp.log(mass)

    with pytest.raises(mcjax.DensityError, match="gradient"):
        mcjax.sample(logdensity, 0.0, key=0)


def test_predators_and_prey():
    """blackjax#400: step sizes that collapse on an ordinary differential equation."""
    times, rng = np.arange(12.0), np.random.default_rng(2)

    def log_path(log_rates):
        birth, death = jnp.exp(log_rates)
        return odeint(
            lambda z, _: jnp.array([birth - 0.05 * jnp.exp(z[1]), 0.05 * jnp.exp(z[0]) - death]),
            jnp.log(np.array([30.0, 5.0])),
            times,
            rtol=1e-6,
            atol=1e-6,
            mxstep=1000,
        )

    y = log_path(np.log([0.6, 0.9])) + 0.25 * rng.normal(size=(12, 2))

    def logdensity(log_rates):
        return -2 * log_rates @ log_rates - 8 * ((y - log_path(log_rates)) ** 2).sum()

    result = mcjax.sample(logdensity, np.zeros(2), key=0)
    axes = np.log([0.6, 0.9])[:, None] + np.linspace(-0.6, 0.6, 121)
    grid = np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
    logs = np.asarray(jnp.vectorize(logdensity, signature="(k)->()")(grid))
    assert_means(result, "x", special.softmax(logs) @ grid)


@pytest.mark.parametrize("num_warmup", [0, 1, 19])
def test_one_chain_with_a_very_short_warm_up(num_warmup):
    """blackjax#267 and pymc#5954. Ten draws cannot be enough, and that must be all that is said."""
    init, positive = {"mean": 0.0, "scale": 1.0}, {"scale": constraints.positive}
    sizes = {"num_chains": 1, "num_warmup": num_warmup, "num_draws": 10}
    with pytest.warns(mcjax.DiagnosisWarning):
        result = mcjax.sample(
            lambda p: -(p["mean"] ** 2) / 2 - p["scale"], init, key=0, constraints=positive, **sizes
        )
    assert result.draws["scale"].shape == (1, 10)


def test_a_black_box_that_is_nan_in_part_of_its_support():
    """radvel#369: a run that died half-way. It must end, and say that the NaN may hide mass."""
    logdensity = mcjax.black_box(lambda x: np.sqrt(1 - x[0]) * 0 - x @ x / 2)
    with pytest.warns(mcjax.DiagnosisWarning):
        result = mcjax.sample(logdensity, np.zeros(2), key=0)
    assert result.diagnosis.problems[0].kind == "nan"


def test_votes_on_items_with_discrete_classes(float32):
    """numpyro#967: discrete sites that index the parameters of nested plates."""
    votes = np.random.default_rng(3).binomial(1, np.repeat([0.2, 0.8], 10)[:, None], (20, 5))

    def model():
        share = numpyro.sample("share", dist.Beta(2, 2))
        with numpyro.plate("items", 20, dim=-2):
            classes = numpyro.sample("classes", dist.Categorical(jnp.array([1 - share, share])))
            with numpyro.plate("votes", 5):
                numpyro.sample("y", dist.Bernoulli(jnp.array([0.2, 0.8])[classes]), obs=votes)

    grid = np.linspace(0, 1, 2001)[1:-1]
    no, yes = (stats.binom.pmf(votes.sum(1), 5, chance)[:, None] for chance in (0.2, 0.8))
    logs = np.log((1 - grid) * no + grid * yes).sum(0) + np.log(grid * (1 - grid))
    assert_means(mcjax.from_numpyro(model).sample(key=0), "share", mean_on_grid(grid, logs))

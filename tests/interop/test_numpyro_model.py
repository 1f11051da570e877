import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from mcjax import ArgumentError, DensityError, diagnostics, from_numpyro
from tests.assertions import assert_chain_mean, assert_within_errors

numpyro = pytest.importorskip("numpyro")
scan = pytest.importorskip("numpyro.contrib.control_flow").scan
dist = numpyro.distributions

X = np.linspace(-1, 1, 10)
Y = 1 + 2 * X + np.random.default_rng(0).standard_normal(10)


def line(x, y=None):
    beta = numpyro.sample("beta", dist.Normal(0, 3).expand([2]))
    sigma = numpyro.sample("sigma", dist.LogNormal(0, 0.5))
    mean = numpyro.deterministic("mean", beta[0] + beta[1] * x)
    numpyro.factor("penalty", -sigma)
    numpyro.sample("y", dist.Normal(mean, sigma), obs=y)


@pytest.fixture(scope="module")
def fitted():
    model = from_numpyro(line, X, y=Y)
    return model, model.sample(key=0, num_chains=32, target_ess=4000)


@pytest.mark.slow
def test_it_agrees_with_numpyros_nuts(fitted):
    nuts = numpyro.infer.NUTS(line)
    mcmc = numpyro.infer.MCMC(nuts, num_warmup=500, num_samples=5000, progress_bar=False)
    mcmc.run(jax.random.key(0), X, y=Y)
    theirs, ours = mcmc.get_samples(group_by_chain=True), fitted[1].draws
    assert set(ours) == set(theirs) == {"beta", "sigma", "mean"}
    for name in ours:
        for power in 1, 2:
            a, b = ours[name] ** power, np.asarray(theirs[name]) ** power
            error = np.hypot(diagnostics.mcse_mean(a), diagnostics.mcse_mean(b))
            assert_within_errors(a.mean((0, 1)), b.mean((0, 1)), error)


def test_the_log_likelihood_is_pointwise_and_leaves_out_factors(fitted):
    pytest.importorskip("xarray")
    model, result = fitted
    terms = result.to_datatree(log_likelihood=model.log_likelihood)["log_likelihood"]
    assert set(terms.data_vars) == {"y"}
    expected = stats.norm.logpdf(Y, result.draws["mean"], result.draws["sigma"][..., None])
    np.testing.assert_allclose(terms["y"], expected)


@pytest.mark.parametrize("new", [None, np.array([3.0, 4.0])])
def test_observations_are_simulated_at_old_and_new_inputs(fitted, new):
    model, result = fitted
    simulate, x = (model.simulator(), X) if new is None else (model.simulator(new), new)
    sites, beta = result.predict(simulate, key=1), result.draws["beta"]
    assert set(sites) == {"mean", "y"}
    np.testing.assert_allclose(sites["mean"], beta[..., :1] + beta[..., 1:] * x, atol=1e-12)
    noise = (sites["y"] - sites["mean"]) / result.draws["sigma"][..., None]
    assert_chain_mean(noise, 0)
    assert_chain_mean(noise**2, 1)


@pytest.mark.slow
def test_supports_may_depend_on_latent_sites(float32):
    def model():
        top = numpyro.sample("top", dist.Gamma(6, 2))
        numpyro.sample("inside", dist.Uniform(0, top))
        numpyro.sample("shares", dist.Dirichlet(np.array([2.0, 3, 5])))
        numpyro.sample("factor", dist.LKJCholesky(2, 2.0))

        def shrink(bound, _):
            value = numpyro.sample("chain", dist.Uniform(0, bound))
            return value, None

        scan(shrink, top, None, length=2)

    draws = from_numpyro(model).sample(key=0, num_chains=32, target_ess=2000).draws
    assert (draws["inside"] <= draws["top"]).all()
    assert (draws["chain"][..., 1] <= draws["chain"][..., 0]).all()
    assert_chain_mean(draws["top"], 3)
    assert_chain_mean(draws["inside"], 1.5)
    assert_chain_mean(draws["chain"], np.array([1.5, 0.75]))
    assert_chain_mean(draws["shares"], np.array([0.2, 0.3, 0.5]))
    assert_chain_mean(draws["factor"][..., 1, 0] ** 2, 1 / 5)


def test_improper_priors_params_and_data_without_a_plate():
    def model(model):
        scale = numpyro.sample("scale", dist.ImproperUniform(dist.constraints.positive, (), ()))
        numpyro.sample("y", dist.Normal(numpyro.param("shift", 2.0), scale), obs=model)

    read = from_numpyro(model, model=Y)
    expected = stats.norm.logpdf(Y, 2, np.e).sum() + 1
    assert jax.jit(read.logdensity)({"scale": 1.0}) == pytest.approx(expected)
    new = jax.jit(read.simulator())(jax.random.key(0), {"scale": 1.0})
    assert len(np.unique(new["y"])) == len(Y)


def discrete():
    numpyro.sample("count", dist.Multinomial(5, np.ones(2) / 2))


def subsampled():
    mean = numpyro.sample("mean", dist.Normal())
    with numpyro.plate("rows", 10, subsample_size=3) as rows:
        numpyro.sample("y", dist.Normal(mean), obs=jnp.asarray(Y)[rows])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (discrete, "discrete latent site 'count'"),
        (subsampled, "'rows' subsamples"),
        (lambda: None, "no latent sites"),
        (3, "cannot be called"),
    ],
)
def test_models_that_cannot_be_sampled_are_refused(model, message):
    with pytest.raises(ArgumentError, match=message):
        from_numpyro(model)


def test_data_belongs_to_the_model(fitted):
    with pytest.raises(ArgumentError, match="arguments of from_numpyro"):
        fitted[0].sample(key=0, data=Y)


def test_labels_out_of_range_are_refused():
    def model(group):
        effect = numpyro.sample("effect", dist.Normal().expand([10]))
        numpyro.sample("y", dist.Normal(effect[group]), obs=Y)

    with pytest.raises(DensityError, match="index 10 on an axis of size 10"):
        from_numpyro(model, np.arange(1, 11)).sample(key=0)


SEEN = X < 0.5


def imputed(y):
    mean = numpyro.sample("mean", dist.Normal())
    with numpyro.plate("rows", 10):
        numpyro.sample("y", dist.Normal(mean), obs=y, obs_mask=SEEN)


def imputed_in_turn(y):
    mean = numpyro.sample("mean", dist.Normal())

    def step(_, row):
        return None, numpyro.sample("y", dist.Normal(mean), obs=row[0], obs_mask=row[1])

    scan(step, None, (y, SEEN))


@pytest.mark.slow
@pytest.mark.parametrize("model", [imputed, imputed_in_turn])
def test_obs_mask_imputes_what_is_missing(model):
    draws = from_numpyro(model, np.where(SEEN, Y, np.nan)).sample(key=0).draws
    variance = 1 / (1 + SEEN.sum())
    mean = Y[SEEN].sum() * variance
    assert_chain_mean(draws["mean"], mean)
    assert_chain_mean((draws["y"][..., ~SEEN] - mean) ** 2, 1 + variance)
    np.testing.assert_array_equal(draws["y"][0, 0, SEEN], Y[SEEN])


def slow_to_run(centre):
    time.sleep(0.01)  # This lets the other thread run in the middle of the model.
    numpyro.sample("x", dist.Normal(centre))


def test_threads_may_trace_models_at_once():
    def logdensity(centre):
        model = from_numpyro(slow_to_run, centre)
        return jax.jit(lambda x: model.logdensity(model.track(x)))({"x": 0.0})

    with ThreadPoolExecutor(2) as pool:
        values = list(pool.map(logdensity, np.arange(4.0)))
    np.testing.assert_allclose(values, stats.norm.logpdf(np.arange(4)))


@pytest.mark.slow
def test_threads_may_sample_models_at_once():
    with ThreadPoolExecutor(2) as pool:
        results = pool.map(lambda x: from_numpyro(slow_to_run, x).sample(key=0), np.arange(6.0))
    for centre, result in enumerate(results):
        assert_chain_mean(result.draws["x"], centre)


@pytest.mark.slow
def test_masked_observations_are_no_part_of_the_log_likelihood():
    pytest.importorskip("xarray")

    def model():
        rate = numpyro.sample("rate", dist.Gamma(2, 1))
        with numpyro.handlers.mask(mask=SEEN):
            numpyro.sample("y", dist.Poisson(rate), obs=np.arange(10))

    read = from_numpyro(model)
    result = read.sample(key=0)
    terms = result.to_datatree(log_likelihood=read.log_likelihood)["log_likelihood"]["y"]
    expected = stats.poisson.logpmf(np.flatnonzero(SEEN), result.draws["rate"][..., None])
    np.testing.assert_allclose(terms, expected)


def count_of_heads(y=None):
    numpyro.sample("y", dist.Normal(numpyro.sample("heads", dist.Binomial(3, 0.5))), obs=y)


def location(y=None):
    numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal())), obs=y)


@pytest.mark.parametrize(
    ("model", "name", "message"),
    [(count_of_heads, "y", "cannot take the discrete sites"), (location, "w", "does not fit")],
)
def test_what_sample_many_cannot_take_is_refused(model, name, message):
    with pytest.raises(ArgumentError, match=message):
        from_numpyro(model, 0.5).sample_many(key=0, data={name: np.zeros(2)})


def test_a_model_with_no_data_has_no_likelihood():
    with pytest.raises(ArgumentError, match="no observed sites"):
        from_numpyro(location).log_likelihood({"mean": 0.0, "y": 0.0})


def test_a_support_with_no_bijection_is_named():
    def model():
        numpyro.sample("direction", dist.ImproperUniform(Unmapped(), (), ()))

    class Unmapped(dist.constraints.Constraint):
        def tree_flatten(self):
            return (), ((), {})

    with pytest.raises(ArgumentError, match="'direction' has the support"):
        from_numpyro(model)

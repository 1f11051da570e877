"""Indicators on which continuous variables hang, against the closed forms of linear models."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import mcjax
from mcjax import kernels
from mcjax.engine.call import Call
from mcjax.geometry.normal_fit import CURVATURE_TOLERANCE, fit_normal
from mcjax.kernels import switches
from mcjax.kernels.switches import NUM_UNIFORMS, Bulk
from tests.assertions import assert_chain_mean, assert_mean, assert_within_errors

RNG = np.random.default_rng(0)
X = RNG.normal(size=(100, 10))
Y = X @ np.full(10, 0.5) + RNG.normal(size=100)
FEW = np.array([1.3, 1.1, 1.8, 1.3, 0.7])


def all_or_none(p):
    prior = np.log(0.5) + norm.logpdf(p["b"], 0, 10).sum()
    return prior + norm.logpdf(Y, p["on"] * X @ p["b"]).sum()


def spike_or_slab(p):
    prior = np.log(0.5) + norm.logpdf(p["b"], 0, jnp.where(p["on"], 3, 0.01)).sum()
    return prior + norm.logpdf(FEW, p["b"]).sum()


# Each model, with its number of coefficients and the log of its mass when off and when on.
MODELS = {
    "all or none": (
        all_or_none,
        10,
        [stats.multivariate_normal.logpdf(Y, cov=v * X @ X.T + np.eye(100)) for v in (0, 100)],
    ),
    "spike or slab": (
        spike_or_slab,
        5,
        [stats.norm.logpdf(FEW, 0, np.hypot(1, scale)).sum() for scale in (0.01, 3)],
    ),
}


def test_a_fit_is_exact_for_a_normal_law_and_finds_the_width_of_a_kink():
    precision = X[:, :3].T @ X[:, :3]

    def density(x):
        return -(x[:3] - 5) @ precision @ (x[:3] - 5) / 2 - abs(x[3]) / 10

    fit = jax.jit(lambda: fit_normal(density, jnp.zeros(4), np.full(4, 0.03), 16, 1))()
    assert fit.has_converged
    np.testing.assert_allclose(fit.centre[:3], 5)
    np.testing.assert_allclose((fit.factor @ fit.factor.T)[:3, :3], np.linalg.inv(precision))
    # At a kink, each step takes the square root of the error in the width.
    assert abs((fit.factor[3, 3] / 10) ** 2 - 1) < CURVATURE_TOLERANCE


def test_jumps_keep_exact_draws_exact_though_the_fit_is_poor():
    chances, shapes = np.array([0.2, 0.5, 0.3]), np.array([0.5, 4.0, 30.0])

    def logdensity(p):
        shape = jnp.asarray(shapes)[p["k"]]
        own = shape * p["x"] - jnp.exp(p["x"]) - jax.scipy.special.gammaln(shape)
        return jnp.log(chances)[p["k"]] + own

    call = Call.read(logdensity, {"k": 0, "x": 0.0}, 0, kernel=kernels.with_discrete({"k": (0, 2)}))
    jumps, density = call.kernel._moves.switches, call.model.density(call.model.data)
    bulk = Bulk(jnp.zeros(2), jnp.ones(2), np.int32(jumps.num_fits))
    rng = np.random.default_rng(1)
    k = rng.choice(3, 20_000, p=chances)
    before = np.column_stack([k, np.log(rng.gamma(shapes[k]))])
    uniform = rng.random((len(k), NUM_UNIFORMS * jumps.num_fits))
    after = jax.jit(jax.vmap(lambda u, x: jumps.jump(u, density, x, bulk)[0]))(uniform, before)
    is_value = after[:, :1] == np.arange(3)
    assert (after[:, 0] != k).mean() > 0.4
    assert_mean(is_value, chances)
    assert_mean(is_value * after[:, 1:], chances * special.digamma(shapes))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mcjax.DiagnosisWarning")  # a few trajectories diverge
def test_jumps_are_exact_beside_labels_whose_check_fails_at_some_values():
    def logdensity(p):
        labels = jnp.where(jnp.all(p["z"] * p["b"] < 1), -0.1 * p["z"].sum(), -np.inf)
        # The fits are poor, as the indicator mirrors the log of a gamma variable.
        x = jnp.where(p["on"], -p["b"], p["b"])
        return labels + 0.3 * x - jnp.exp(x)

    init = {"on": 0, "z": np.zeros(4, int), "b": 0.0}
    kernel = kernels.with_discrete({"on": (0, 1), "z": (0, 1)})
    assert Call.read(logdensity, init, 0, kernel=kernel).kernel._moves._checks_jumps
    draws = mcjax.sample(logdensity, init, key=0, kernel=kernel, num_draws=10_000).draws
    # Above one, only labels that are all zero pass the check.
    above = np.array([special.gammaincc(0.3, np.e), special.gammainc(0.3, 1 / np.e)])
    masses = np.array([1 - above, above * special.expit(0.1) ** 4])
    assert_chain_mean(draws["on"], masses[:, 1].sum() / masses.sum())
    assert_chain_mean(draws["b"] > 1, masses[1].sum() / masses.sum())


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_one_indicator_gets_its_chance_and_the_evidence_is_right(name):
    logdensity, size, masses = MODELS[name]
    kernel = kernels.with_discrete({"on": (0, 1)})
    result = mcjax.sample(logdensity, {"on": 0, "b": np.zeros(size)}, key=0, kernel=kernel)
    assert result.diagnosis.ok
    if (chance := special.softmax(masses)[1]) > 1 - 1e-9:
        assert result.draws["on"].all()
    else:
        assert_chain_mean(result.draws["on"], chance)
    evidence = result.log_evidence(key=1)
    assert_within_errors(evidence.value, special.logsumexp(masses, b=0.5), evidence.stderr)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["product", "spike"])
def test_variable_selection_with_unknown_noise(form, float32):
    rng = np.random.default_rng(1)
    x = X[:, :7] + 0.8 * rng.normal(size=(100, 1))
    y = x @ [1, -0.7, 0.3, 0.35, 0, 0, 0] + rng.normal(size=100)
    spike = 1e-3 * (form == "spike")

    def logdensity(p):
        scale, b = (jnp.where(p["on"], 10, spike), p["b"]) if spike else (10, p["on"] * p["b"])
        prior = norm.logpdf(p["log_noise"]) + norm.logpdf(p["b"], 0, scale).sum()
        return prior + norm.logpdf(y, x @ b, jnp.exp(p["log_noise"])).sum()

    def log_mass(on):
        variances, axes = np.linalg.eigh(x * np.where(on, 10, spike) ** 2 @ x.T)
        log_noise = np.linspace(-0.6, 1.2, 60)
        scales = np.sqrt(variances + np.exp(2 * log_noise)[:, None])
        return special.logsumexp(stats.norm.logpdf(y @ axes, 0, scales).sum(1) - log_noise**2 / 2)

    subsets = np.array(list(itertools.product([0, 1], repeat=7)))
    chances = special.softmax([log_mass(on) for on in subsets]) @ subsets
    init = {"on": np.zeros(7, int), "b": np.zeros(7), "log_noise": 0.0}
    result = mcjax.sample(logdensity, init, key=0, kernel=kernels.with_discrete({"on": (0, 1)}))
    assert result.diagnosis.ok
    is_doubtful = abs(chances - 0.5) < 0.49
    assert_chain_mean(result.draws["on"][..., is_doubtful], chances[is_doubtful])
    assert_chain_mean(result.draws["on"].sum(-1), chances.sum())


@pytest.mark.slow
def test_jumps_are_given_up_if_no_fit_converges(monkeypatch):
    def logdensity(p):
        return 0.5 * p["on"] + norm.logpdf(p["x"], p["on"], 1 + 2 * p["on"])

    monkeypatch.setattr(switches, "MAX_STEPS", 1)
    kernel = kernels.with_discrete({"on": (0, 1)})
    result = mcjax.sample(logdensity, {"on": 0, "x": 0.0}, key=0, kernel=kernel)
    assert result.diagnosis.ok
    assert not result.stats["jump.n_steps"].any()
    assert_chain_mean(result.draws["x"], special.expit(0.5))

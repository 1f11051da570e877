"""The translated model is PyMC's own, or else it is refused by name."""

import subprocess
import sys

import jax
import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from pymc.model.transform import optimization
from scipy import stats

import mcjax
from mcjax import ArgumentError, DensityError
from tests.assertions import assert_chain_mean
from tests.interop.pymc_models.reference import model_of

Y, COUNTS = np.array([0.3, 1.2, 2.0, 0.7]), np.array([0, 2, 1, 3])


def with_named_dimensions():
    import pymc.dims as pmd

    pm.modelcontext(None).add_coord("row", range(4))
    mean = pmd.Deterministic("mean", pmd.Normal("a", dims="row") * pmd.Data("x", Y, dims="row"))
    pmd.Normal("y", mean, pmd.HalfNormal("s"), observed=pmd.as_xtensor(Y, dims=("row",)))


PARTS = {
    "potential": lambda: pm.Potential("p", -(pm.Flat("a", shape=2) ** 2)),
    "random bound": lambda: pm.Uniform("u", 0, pm.HalfNormal("s")),
    "zero sum": lambda: pm.ZeroSumNormal("z", pm.HalfNormal("s"), shape=(3, 4)),
    "truncated": lambda: pm.TruncatedNormal("y", pm.Normal("a"), 1, lower=0, observed=Y),
    "von Mises": lambda: pm.VonMises("y", 0, pm.HalfNormal("s"), observed=Y),
    "zero rate": lambda: pm.Poisson("y", pm.HalfNormal("s") * COUNTS, observed=COUNTS),
    "zero chance": lambda: pm.Bernoulli("y", pm.Beta("p", 2, 2) * (Y > 1), observed=Y > 1.5),
    "extreme logit": lambda: pm.Bernoulli("y", logit_p=pm.Normal("a") + 800, observed=Y > 1),
    "scan": lambda: pm.GARCH11("y", pm.HalfNormal("s"), 0.3, 0.1, 1.0, observed=Y),
    "mask": lambda: pm.Normal("y", pm.Normal("a", shape=4)[pm.Data("m", Y > 1)], observed=Y[:2]),
    "named dimensions": with_named_dimensions,
}


@pytest.mark.parametrize("name", PARTS)
def test_the_density_and_its_gradient_are_those_of_pymc(name):
    model, rng = model_of(PARTS[name]), np.random.default_rng(0)
    read = mcjax.from_pymc(model)
    point = {name: x + rng.normal(0, 0.3, x.shape) for name, x in read.init.items()}
    step = {name: rng.normal(0, 1e-6, x.shape) for name, x in point.items()}
    value, gradient = jax.jit(jax.value_and_grad(read.logdensity))(point)
    with pytensor.config.change_flags(cxx=""):
        logp = model.compile_logp(mode=pytensor.compile.Mode("py", "fast_run"))
    ahead, behind = ({x: point[x] + sign * step[x] for x in point} for sign in (1, -1))
    assert_allclose(value, logp(point))
    slope = sum(np.sum(gradient[x] * step[x]) for x in point)
    assert_allclose(2 * slope, logp(ahead) - logp(behind), rtol=1e-5)


def test_the_density_integrates_to_the_marginal_likelihood():
    model = model_of(lambda: pm.Binomial("y", 10, pm.Beta("p", 2, 3), observed=7))
    grid = np.linspace(-20, 20, 401)
    heights = np.exp(jax.vmap(mcjax.from_pymc(model).logdensity)({"p_logodds__": grid}))
    assert_allclose(np.trapezoid(heights, grid), stats.betabinom.pmf(7, 10, 2, 3))


def test_an_invalid_parameter_has_no_density():
    model = model_of(lambda: pm.Binomial("y", 3, pm.Normal("p", 0.5), observed=3))
    assert mcjax.from_pymc(model).logdensity({"p": 1.5}) == -np.inf


def test_a_failed_assertion_is_not_ignored():
    with pm.Model() as model:
        a = pm.Normal("a", 1)
        pm.Potential("p", pytensor.raise_op.Assert("a is positive")(-a, a > 0))
    read = mcjax.from_pymc(model)
    assert np.isfinite(read.logdensity({"a": 1.0}))
    assert np.isnan(read.logdensity({"a": -1.0}))


def test_data_are_those_that_the_model_held_when_it_was_read():
    model = model_of(lambda: pm.Normal("a", pm.Data("centre", 0.0)))
    first = mcjax.from_pymc(model)
    pm.set_data({"centre": 3.0}, model=model)
    for read, centre in (first, 0), (mcjax.from_pymc(model), 3):
        assert_allclose(read.logdensity({"a": 1.0}), stats.norm.logpdf(1, centre))


def test_an_angle_is_sampled_on_the_circle():
    result = mcjax.from_pymc(model_of(lambda: pm.VonMises("x", 3.05, np.float64(100)))).sample(
        key=0
    )
    assert_chain_mean(result.draws["x"] < 0, stats.vonmises(100).sf(np.pi - 3.05))


def test_a_frozen_model_is_read():
    if not hasattr(optimization, "freeze_model"):
        pytest.skip("this version of PyMC has no frozen models")
    model = optimization.freeze_model(model_of(lambda: pm.Normal("a", pm.Data("centre", 3.0))))
    assert_allclose(mcjax.from_pymc(model).logdensity({"a": 1.0}), stats.norm.logpdf(1, 3))


@pytest.mark.slow
def test_an_ordered_variable_needs_no_initial_value():
    ordered = pm.distributions.transforms.ordered
    model = model_of(lambda: pm.Normal("x", shape=2, transform=ordered))
    draws = mcjax.from_pymc(model).sample(key=0).draws
    assert_chain_mean(draws["x"], np.array([-1, 1]) / np.sqrt(np.pi))


def test_a_float32_model_stays_in_float32():
    with pytensor.config.change_flags(floatX="float32"):
        result = mcjax.from_pymc(model_of(lambda: pm.Gamma("x", 5, 2))).sample(key=0)
    assert result.draws["x"].dtype == np.float32
    assert_chain_mean(result.draws["x"], 2.5)


@pytest.mark.slow
def test_the_global_configuration_of_jax_is_left_alone():
    script = """
import sys, jax, pymc, mcjax
with pymc.Model() as model:
    pymc.Normal("x")
before = dict(jax.config.values)
mcjax.from_pymc(model)
assert not jax.config.jax_enable_x64 and before.items() <= jax.config.values.items()
assert "pymc.sampling.jax" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (
            lambda: pm.Deterministic("d", pm.Normal("a") + pm.Normal.dist()),
            DensityError,
            "d is random",
        ),
        (
            lambda: pm.Normal(
                "y", pm.Normal("a"), observed=pm.Minibatch(Y, batch_size=2), total_size=4
            ),
            DensityError,
            "log-density is random",
        ),
        (lambda: pm.Multinomial("m", 5, [0.5, 0.5]), ArgumentError, "m has a fixed sum"),
        (lambda: pm.Normal("y", observed=Y), ArgumentError, "no free variables"),
    ],
)
def test_a_model_that_cannot_be_sampled_is_refused(build, error, words):
    with pytest.raises(error, match=words):
        mcjax.from_pymc(model_of(build)).sample(key=0)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"data": Y}, "data has no use"),
        ({"init": {"s": 1.0}}, "s_log__"),
        ({"init": {"s_log__": Y}}, "Pass shape"),
        ({"track": 1}, "track"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(ArgumentError, match=words):
        mcjax.from_pymc(model_of(lambda: pm.HalfNormal("s"))).sample(key=0, **options)


def test_what_is_no_model_is_refused():
    with pytest.raises(ArgumentError, match="Pass a pymc.Model"):
        mcjax.from_pymc(model_of)

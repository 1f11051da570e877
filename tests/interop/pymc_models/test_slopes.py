"""Gradients that the plain chain rule would make NaN are right, and stay compiled."""

import jax
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mcjax
from mcjax.interop import pymc_operations, pymc_special
from mcjax.jaxpr.equations import primitives
from tests.assertions import assert_chain_mean
from tests.interop.pymc_models.reference import (  # noqa: F401
    assert_agrees_with_pymc,
    in_python,
    model_of,
)

X, GAPS, Y = np.array([0, 0.5, 2]), np.array([np.nan, 0.5, 2]), np.array([-0.4, 0.3, 1.2])
COUNTS = np.array([0, 1, 3])


def fit(mean):
    pm.Normal("y", mean, observed=Y)


def in_scan(step, sequence):
    """`step(x, before, rate)` along a sequence."""
    arguments = [pt.as_tensor(sequence)], [pt.zeros(())], [pm.LogNormal("rate")]
    return pytensor.scan(step, *arguments, return_updates=False)


def mixture_on_negative_data():
    parts = [pm.Normal.dist(pm.Normal("a")), pm.LogNormal.dist(pm.Normal("b"), pm.HalfNormal("s"))]
    pm.Mixture("y", pm.Dirichlet("w", [2, 2]), parts, observed=Y)


def zero_rate_in_scan():
    def step(x, total, rate):
        return total + pm.logp(pm.Poisson.dist(rate * x), pt.ceil(x))

    pm.Potential("p", in_scan(step, X)[-1])


def adstock():
    carried = in_scan(lambda x, before, rate: x + before / (1 + rate), X)
    fit(carried ** pm.Beta("power", 2, 2))


def censored_weibull():
    """The chance of lasting as long as the uncensored last time rounds to zero."""
    law = pm.Weibull.dist(pm.LogNormal("shape", 1, 0.1), pm.LogNormal("scale"))
    pm.Censored("y", law, None, [np.inf, 0.5, np.inf], observed=[0.1, 0.5, 12])


def rows_with_gaps():
    fit(pt.switch(np.isnan(GAPS), 0, np.column_stack([GAPS, X]) @ pm.Normal("b", shape=2)))


def root_of_a_signed_variable():
    b = pm.Normal("b", Y)
    fit(pt.switch(b > 0, pt.sqrt(b), b))


def bell_curve():
    rate = pm.LogNormal("height") * pt.exp(-((np.array([90.0, 1, 0]) - pm.Normal("centre")) ** 2))
    pm.Poisson("y", rate, observed=COUNTS)


MODELS = {
    "log of zero": lambda: fit(pt.switch(X > 0, pm.Normal("b") * pt.log(X), 0)),
    "gaps": lambda: fit(pt.switch(pt.isnan(GAPS), pm.Normal("c"), pm.Normal("b") * GAPS)),
    "rows with gaps": rows_with_gaps,
    "division by zero": lambda: fit(pt.switch(X > 0, pt.tanh(pm.Normal("b") / X), 1)),
    "root of zero": lambda: fit(pt.sqrt(pm.LogNormal("b") * X)),
    "root of a signed variable": root_of_a_signed_variable,
    "Hill curve": lambda: fit(1 / (1 + (X / pm.LogNormal("half")) ** -pm.LogNormal("slope"))),
    "overflow": lambda: fit(pt.exp(-pt.exp(pm.LogNormal("b") * 500 * X))),
    "underflow": bell_curve,
    "mixture": mixture_on_negative_data,
    "scan": zero_rate_in_scan,
    "adstock": adstock,
    "censored": censored_weibull,
}


@pytest.mark.slow_cases("*", but=["log of zero", "adstock"])
@pytest.mark.parametrize("name", MODELS)
def test_the_gradient_is_right_and_compiled(name):
    read = assert_agrees_with_pymc(model_of(MODELS[name]), mode=pytensor.compile.Mode("py"))
    assert "pure_callback" not in primitives(jax.make_jaxpr(read.logdensity)(read.init).jaxpr)


@pytest.mark.parametrize("name", ["log of zero", "root of zero"])
def test_without_the_guards_it_would_not_be(name, monkeypatch):
    monkeypatch.setattr(pymc_operations, "guard_elementwise", lambda function, _: function)
    read = mcjax.from_pymc(model_of(MODELS[name]))
    assert np.isnan(jax.tree.leaves(jax.grad(read.logdensity)(read.init))).any()


def test_the_second_derivative_is_right_too():
    read = mcjax.from_pymc(model_of(MODELS["root of zero"]))
    slope = jax.grad(lambda x: read.logdensity({"b_log__": x}))
    exact = -1 + np.sum(Y * np.sqrt(X) / 4 - X / 2)
    assert_allclose(jax.jit(jax.jacfwd(slope))(0.0), exact)


def test_an_ordinary_model_has_no_guard():
    with pm.Model() as model:
        effects = pm.Normal("effects", pm.Normal("mean"), pm.HalfNormal("spread"), shape=4)
        pm.Normal("y", effects[COUNTS] + X * pm.Normal("b"), pm.HalfCauchy("noise", 1), observed=Y)
    read = mcjax.from_pymc(model)
    assert "of_arrays" not in str(jax.make_jaxpr(read.logdensity)(read.init))


@pytest.mark.slow
def test_a_power_of_zero_is_sampled_by_hmc():
    model = model_of(lambda: fit((pm.Uniform("scale", 0, 2) * X) ** pm.Uniform("power")))
    result = mcjax.from_pymc(model).sample(key=0)
    scales, powers = np.meshgrid(*((np.arange(200) + 0.5) / 200 * top for top in (2, 1)))
    means = (scales[..., None] * X) ** powers[..., None]
    weights = special.softmax(stats.norm.logpdf(Y, means).sum(-1))
    assert_chain_mean(result.draws["scale"], (weights * scales).sum())
    assert_chain_mean(result.draws["power"], (weights * powers).sum())
    assert "energy" in result.stats


def test_the_bessel_function_is_scipys():
    orders = np.array([0, 0.5, 1, 2, 7, 20, 100])[:, None]
    x = np.array([-2, 0, 1e-30, 1e-3, 0.5, 3, 12, 30, 300, 1e4, 1e8])
    ours = jax.jit(lambda x: pymc_special.ive(orders, x))(x)
    assert_allclose(ours, special.ive(orders, x), rtol=1e-10, atol=1e-290)


@pytest.mark.slow
def test_a_periodic_gaussian_process_is_compiled():
    with pm.Model() as model:
        covariance = pm.gp.cov.Periodic(1, period=3, ls=pm.LogNormal("length"))
        process = pm.gp.HSGPPeriodic(m=8, scale=pm.HalfNormal("scale"), cov_func=covariance)
        fit(process.prior("f", X=X[:, None]))
    assert not assert_agrees_with_pymc(model)._logdensity.lacking

"""Partial centring is a change of variables, and its fit reads a model's scales from probes."""

from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

from mcjax.geometry.centring.fit import find_centring
from mcjax.geometry.centring.map import PartialCentring, SparseLinear
from mcjax.kernels.leapfrog import state_at
from mcjax.state import State
from tests.assertions import assert_mean
from tests.kernels.targets import normal_moments_after


def arbitrary_map():
    """Two scales and a location, for three latent variables of both kinds."""
    rng, is_latent = np.random.default_rng(0), np.arange(6) >= 3

    def numbers(*shape):
        return 0.5 * rng.normal(size=(*shape, 6)) * is_latent

    indices = np.repeat(np.uint32([[0], [1], [2]]), 6, axis=1)
    return PartialCentring(
        SparseLinear(indices[:2], numbers(2), numbers() - 30 * ~is_latent),
        abs(numbers()),
        SparseLinear(indices[2:], numbers(1), numbers()),
        numbers(),
        1 + abs(numbers()),
        np.arange(6) > 3,
        np.ones(6),
    )


MAP, POINTS = arbitrary_map(), 1.5 * np.random.default_rng(1).normal(size=(50, 6))


def skewed(x):
    return jnp.sum(x - jnp.exp(x)) + x[0] * x[4] / 3


def locate(reference):
    return MAP.evaluate(partial(state_at, skewed), reference)


def test_the_reference_density_has_the_jacobian_and_the_gradient_that_autodiff_gives():
    def by_autodiff(reference):
        position, jacobian = (
            f(lambda z: locate(z).extra.position) for f in (jax.jit, jax.jacobian)
        )
        return skewed(position(reference)) + jnp.linalg.slogdet(jacobian(reference))[1]

    expected = jax.jit(jax.vmap(jax.value_and_grad(by_autodiff)))(POINTS)
    chex.assert_trees_all_close(jax.jit(jax.vmap(locate))(POINTS)[1:3], expected, atol=1e-9)


def test_numpy_maps_as_jax_does_and_evaluating_undoes_it():
    state = State(POINTS, *map(np.asarray, jax.vmap(jax.value_and_grad(skewed))(POINTS)))
    reference = MAP.to_reference(state)
    assert isinstance(reference.gradient, np.ndarray)
    assert np.abs(reference.position - POINTS).max() > 1
    chex.assert_trees_all_close(jax.jit(jax.vmap(locate))(reference.position), reference, atol=1e-9)


def test_hmc_under_a_map_that_does_not_suit_keeps_the_target():
    assert_mean(normal_moments_after(6, transport=MAP), 0)


@pytest.mark.slow
def test_without_the_volume_it_does_not(monkeypatch):
    def without_volume(self, local, reference, state, pulled_back=PartialCentring._pulled_back):
        return pulled_back(self, local, reference, state)._replace(logdensity=state.logdensity)

    monkeypatch.setattr(PartialCentring, "_pulled_back", without_volume)
    moments = normal_moments_after(6, transport=MAP)
    with pytest.raises(AssertionError, match="standard errors"):
        assert_mean(moments, 0)


GROUPS, LEVELS = 15, 6
NOISE = np.geomspace(0.1, 10, GROUPS * LEVELS).reshape(LEVELS, GROUPS).T
Y = np.random.default_rng(2).normal(1, np.hypot(1, NOISE))


def grouped(x, is_centred, scale_of=jnp.exp):
    """Each group has a scale and a mean. Its levels' data range from strong to weak."""
    logs, means, latent = x[:GROUPS], x[GROUPS : 2 * GROUPS, None], x[2 * GROUPS :].reshape(Y.shape)
    sd = scale_of(logs)[:, None]
    prior = norm.logpdf(latent, means, sd) if is_centred else norm.logpdf(latent)
    effects = latent if is_centred else sd * latent
    return norm.logpdf(x[: 2 * GROUPS]).sum() + (prior + norm.logpdf(Y, effects, NOISE)).sum()


def points_and_truth(is_centred, scale_of=np.exp):
    """Points whose latent variables are conditional draws, and those draws' standard scores."""
    rng = np.random.default_rng(3)
    logs, means = 0.5 * rng.normal(size=(2, 300, GROUPS, 1))
    sd, scores = scale_of(logs), rng.normal(size=(300, *Y.shape))
    precision = sd**-2 + NOISE**-2
    effects = (is_centred * means / sd**2 + Y / NOISE**2) / precision + scores / precision**0.5
    parts = logs, means, effects if is_centred else effects / sd
    return np.hstack([x.reshape(300, -1) for x in parts]), scores.reshape(300, -1)


def found_for(logdensity, points):
    evaluate = jax.jit(jax.value_and_grad(logdensity))

    def states(rows):
        return State(rows, *map(np.array, zip(*map(evaluate, rows), strict=True)))

    with np.errstate(all="ignore"):
        return find_centring(states, points, states(points).gradient)


def bounded(logs):
    return (logs.__array_namespace__().exp(-2 * logs) + 0.3) ** -0.5


def unbounded(logs):
    return logs.__array_namespace__().exp(logs)


@pytest.mark.parametrize(
    ("is_centred", "scale_of"), [(True, unbounded), (False, unbounded), (False, bounded)]
)
def test_the_fit_makes_every_variable_independent_of_any_number_of_scales(is_centred, scale_of):
    points, scores = points_and_truth(is_centred, scale_of)
    found = found_for(partial(grouped, is_centred=is_centred, scale_of=scale_of), points)
    assert found.log_ratio.sources.tolist() == list(range(GROUPS))
    assert found.pivot.sources.tolist() == list(range(GROUPS, 2 * GROUPS)) * is_centred
    reference = found.to_reference(State(points, 0, 0 * points)).position[:, 2 * GROUPS :]
    standard = reference * (found.unit * found.precision**0.5)[2 * GROUPS :]
    np.testing.assert_allclose(standard, scores, atol=0.01)


def test_the_noise_of_a_regression_and_its_coefficients_are_no_scales():
    rng = np.random.default_rng(4)
    design = rng.normal(size=(200, 10)) + rng.normal(size=(200, 1))
    y, counts = rng.normal(design.sum(1)), rng.poisson(np.exp(design[:, 0] / 3))

    def logdensity(x):
        rates = design @ x[11:]
        return (
            norm.logpdf(y, design @ x[1:11], jnp.exp(x[0])).sum()
            + counts @ rates
            - jnp.exp(rates).sum()
        )

    centre = np.r_[0, np.ones(10), 1 / 3, np.zeros(9)]
    assert found_for(logdensity, centre + 0.05 * rng.normal(size=(200, 21))) is None

"""Warm-up on the targets that have broken other samplers' warm-ups."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import mcjax
from mcjax import kernels
from tests.assertions import assert_chain_mean
from tests.kernels.tuners.strategies import allow_only


def test_locations_and_scales_far_from_one():
    centre, scale = np.array([1e-3, 5, -1e4, 1e7, 1e10]), np.logspace(-8, 8, 5)
    result = mcjax.sample(lambda x: norm.logpdf(x, centre, scale).sum(), np.zeros(5), key=0)
    standard = (result.draws - centre) / scale
    assert_chain_mean(standard, 0)
    assert_chain_mean(standard**2, 1)


def test_bad_starts_are_redrawn():
    def narrow(x):  # Beta(3, 3) on (0.99, 1.01), and NaN elsewhere
        return 2 * jnp.log(x - 0.99) + 2 * jnp.log(1.01 - x)

    with pytest.warns(mcjax.DiagnosisWarning, match="NaN"):
        result = mcjax.sample(narrow, 1.0, key=0)
    assert_chain_mean((result.draws - 1) ** 2, 0.02**2 / 28)


def test_one_chain_on_an_island_beside_nans_is_restarted_and_recorded():
    def logdensity(x):
        island = -500 - jnp.sum((1e3 * (x - 50)) ** 2)
        return jnp.where(x[0] < 20, -x @ x / 2, jnp.where(x[0] < 49, jnp.nan, island))

    starts = np.random.default_rng(0).normal(size=(16, 2))
    starts[5] = 50
    result = mcjax.sample(logdensity, np.zeros(2), key=0, starts=starts)
    assert "restarted chain 5 " in result.diagnosis.notes[0]
    assert_chain_mean(result.draws**2, 1)


def test_new_starts_find_a_mode_that_the_first_ones_all_missed():
    def logdensity(x):  # wells at the integers, and all but one of negligible mass
        return 1e4 * jnp.cos(2 * np.pi * x) - 100 * jnp.abs(x - 2)

    starts = np.resize([0.0, 4, 0, 4, 0, 4, 1, 4], 16)
    result = mcjax.sample(logdensity, 0.0, key=0, starts=starts)
    assert_chain_mean(result.draws, 2)


@pytest.mark.slow
def test_retries_in_many_dimensions_are_right_and_saved(tmp_path, monkeypatch):
    allow_only(monkeypatch)

    def logdensity(x):  # a funnel in the first four of many standard normals
        return norm.logpdf(x, 0, jnp.ones(64).at[1:4].set(jnp.exp(1.5 * x[0]))).sum()

    result = mcjax.sample(logdensity, np.zeros(64), key=0)
    assert result._run.state.tuned.tuning.extra.max_halvings is not None
    draws = result.draws[..., :6]
    assert_chain_mean(np.dstack([draws[..., 0], draws[..., [0, 4, 5]] ** 2 - 1]), 0)
    result.save(tmp_path / "run.npz")
    again = mcjax.load(tmp_path / "run.npz").extend(20, logdensity=logdensity, init=np.zeros(64))
    np.testing.assert_array_equal(again.draws, result.extend(20).draws)


def test_a_wide_low_mode_is_never_dropped(monkeypatch):
    allow_only(monkeypatch)  # or chains would move between the modes

    def logdensity(x):  # equal masses, whose peaks differ by e**69
        return jnp.logaddexp(norm.logpdf(x, 0, 0.01).sum(), norm.logpdf(x, 200, 10).sum())

    offsets = np.random.default_rng(0).normal(size=(16, 10))
    starts = np.concatenate([0.01 * offsets[:12], 200 + 10 * offsets[12:]])
    with pytest.warns(mcjax.DiagnosisWarning):
        result = mcjax.sample(
            logdensity, np.zeros(10), key=0, starts=starts, num_warmup=300, num_draws=100
        )
    assert (result.draws[12:] > 100).all()


def test_trajectories_are_long_enough_for_the_one_slow_direction():
    def logdensity(x):  # unit variances, but 400 along the diagonal
        return -(x @ x - (1 - 1 / 400) * x.sum() ** 2 / 50) / 2

    kernel = kernels.hmc(mass_matrix=1.0)
    result = mcjax.sample(logdensity, np.zeros(50), key=0, kernel=kernel, num_draws=400)
    slow = result.draws.sum(-1) / np.sqrt(50)
    assert mcjax.diagnostics.autocorrelation_time(slow) < 4
    assert_chain_mean(slow**2, 400)


def test_high_dimension_with_a_stiff_direction():
    scale = np.logspace(-2, 2, 600)
    result = mcjax.sample(
        lambda x: -jnp.sum((x / scale) ** 2) / 2 - jnp.sum(x / scale) ** 2 / 2, 0 * scale, key=0
    )
    assert_chain_mean((result.draws / scale).sum(-1) ** 2, 600 / 601)
    # With a diagonal metric, the stiff direction would force about 40 steps a trajectory.
    assert result.stats["n_steps"].mean() < 20


@pytest.mark.filterwarnings("ignore:(?s).*NaN:mcjax.DiagnosisWarning")
@pytest.mark.parametrize("outside", [-np.inf, np.nan])
def test_a_wall_does_not_shrink_the_step_for_good(outside):
    def logdensity(x):  # whose gradient is constant, too
        return jnp.where((x > 0).all(), -x.sum(), outside)

    result = mcjax.sample(logdensity, np.ones(2), key=0)
    assert_chain_mean(result.draws, 1)
    assert result.stats["n_steps"].mean() < 20


def test_divergences_bring_finer_steps():
    def banana(x):
        return norm.logpdf(x[0], 0, 4) + norm.logpdf(x[1], x[0] ** 2 / 5)

    kernel = kernels.hmc(mass_matrix=[1 / 16, 1 / 16])  # which rules out a transport map
    result = mcjax.sample(banana, np.zeros(2), key=0, kernel=kernel, target_ess=8000)
    steps = result.stats["step_size"]
    assert np.mean(steps < steps.max() / 2) > 0.1
    assert_chain_mean(result.draws[..., 0] ** 4, 3 * 4**4)


def test_a_gaussian_costs_about_one_gradient_for_each_effective_draw():
    factor = np.random.default_rng(0).normal(size=(30, 30))
    result = mcjax.sample(lambda x: -jnp.sum((factor @ x) ** 2) / 2, np.zeros(30), key=0)
    assert result.stats["n_steps"].sum() < 2 * result.summary()["ess_tail"].min()
    assert_chain_mean((result.draws @ factor.T) ** 2, 1)

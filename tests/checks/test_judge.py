"""The verdict on runs that go wrong in known ways. tests/calibration has the hard targets."""

import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from mcjax import kernels
from tests.kernels.tuners.strategies import allow_only

rng = np.random.default_rng(0)


def normal(x):
    return -jnp.sum(x**2) / 2


def problems(logdensity=normal, init=(0.0, 0.0), **arguments):
    with pytest.warns(mcjax.DiagnosisWarning) as caught:
        result = mcjax.sample(logdensity, np.asarray(init), key=0, **arguments)
    assert caught[0].filename == __file__
    assert not result.diagnosis.ok
    return {problem.kind: problem for problem in result.diagnosis.problems}


def test_a_parameter_that_never_moves_fails():
    kernel = kernels.random_walk(step_size=1.0, covariance=np.array([4.0, 1e-300]))
    assert problems(kernel=kernel, num_draws=2000)["frozen"].subject == "x[1]"


def test_thousands_of_frozen_chains_do_not_pass_on_their_ess():
    kernel, starts = kernels.hmc(step_size=1e-5, num_steps=1), rng.uniform(-1, 1, (2048, 2))
    found = problems(kernel=kernel, starts=starts, num_warmup=0, num_draws=20)
    assert "not_mixed" in found
    assert "low_ess" not in found


def test_thousands_of_short_chains_from_given_starts_pass_if_they_mix():
    starts = rng.normal(size=(2048, 2))
    assert mcjax.sample(normal, np.zeros(2), key=0, starts=starts, num_draws=20).diagnosis.ok


def test_superchains_that_have_not_converged_fail():
    kernel = kernels.hmc(step_size=0.05, num_steps=1)
    found = problems(kernel=kernel, num_chains=2048, num_warmup=10, num_draws=20)
    assert "nested R-hat" in found["not_mixed"]


def test_one_stranded_chain_among_thousands_is_named():
    def with_island(x):
        return jnp.logaddexp(normal(x), normal(x - 60) - 200)

    starts = rng.normal(size=(2048, 2))
    starts[77] = 60
    kernel = kernels.hmc(step_size=0.5, num_steps=3)
    found = problems(with_island, kernel=kernel, starts=starts, num_warmup=0, num_draws=20)
    assert found["stuck"].subject == "chain 77"


def test_modes_are_seen_by_thousands_of_short_chains(monkeypatch):
    allow_only(monkeypatch)  # so that no chain moves between the modes

    def two(x):
        return jnp.logaddexp(normal(3 * x - 9), normal(3 * x + 9) + 2)

    found = problems(two, num_chains=512, num_warmup=300, num_draws=50)
    assert "mcjax.nested_sample" in found["modes"].remedy


def test_modes_that_track_hides_show_in_the_logdensity(monkeypatch):
    allow_only(monkeypatch)  # so that no chain moves between the modes

    def two(x):
        return jnp.logaddexp(normal(3 * x[0] - 9), normal(3 * x[0] + 9) + 4) + normal(x[1])

    found = problems(two, track=lambda x: x[1], num_warmup=200, num_draws=500)
    assert found["not_mixed"].subject == "lp"


def test_too_few_draws_fail():
    assert "low_ess" in problems(num_chains=2, num_draws=30)


def test_a_location_too_far_out_for_float32_fails():
    found = problems(lambda x: normal(x - 3e7), np.full(2, 3e7, np.float32), num_draws=200)
    assert "jax_enable_x64" in found["precision"].remedy


def test_nan_draws_of_a_tracked_quantity_fail():
    assert "nonfinite_draws" in problems(track=jnp.log, num_draws=300)


def test_hundreds_of_parameters_raise_no_alarm_by_chance():
    result = mcjax.sample(normal, np.zeros(400), key=0, kernel=mcjax.kernels.hmc(mass_matrix=1.0))
    assert result.diagnosis.ok
    assert result.summary()["r_hat"].max() > 1.01


def test_the_expectation_of_a_function_with_no_variance_warns():
    result = mcjax.sample(normal, np.zeros(2), key=0, num_draws=1000)
    with pytest.warns(mcjax.DiagnosisWarning, match="heavy"):
        assert not result.expectation(lambda x: x[0] ** -2).diagnosis.ok


def test_a_loss_in_place_of_a_logdensity_is_named(float32):
    found = problems(lambda x: -normal(x), 0.0, num_draws=20)["improper"]
    assert "keeps rising" in found.cause
    assert "sign" in found.remedy


def test_an_index_out_of_range_is_named():
    with pytest.raises(mcjax.DensityError, match="the index 2 on an axis of size 2"):
        mcjax.sample(lambda x: normal(x) + normal(x[jnp.array([1, 2])] - 3), np.zeros(2), key=0)


def test_a_mode_that_one_start_in_many_reached_is_not_trusted():
    def wells(x):  # at the integers, each far deeper than the one before
        return jnp.sum(1e4 * jnp.cos(2 * np.pi * x) - 50 * (x - 40) ** 2)

    starts = np.arange(16.0)[:, None]
    assert "local_modes" in problems(wells, [0.0], starts=starts, num_warmup=300, num_draws=200)

"""`init` is tried as a start when it lies in a region that dispersed starts do not find."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import mcjax
from tests.assertions import assert_chain_mean

CENTRE, WIDTH = 3.0, 1e-4


def needle(x, log_odds):
    """A narrow peak beside a standard normal, with this log of the ratio of their masses."""
    return jnp.logaddexp(norm.logpdf(x).sum(), log_odds + norm.logpdf(x, CENTRE, WIDTH).sum())


def assert_in_the_needle(result):
    standard = (result.draws - CENTRE) / WIDTH
    assert_chain_mean(np.concatenate([standard, standard**2], -1), [0, 0, 1, 1])


@pytest.mark.parametrize("key", range(3))
def test_a_narrow_peak_at_init_is_sampled(key):
    result = mcjax.sample(needle, np.full(2, CENTRE), key=key, data=60.0)
    assert_in_the_needle(result)
    assert "region around init" in result.diagnosis.notes[0]


def test_a_peak_at_init_of_like_mass_is_reported_as_another_mode():
    with pytest.warns(mcjax.DiagnosisWarning):
        result = mcjax.sample(needle, np.full(2, CENTRE), key=0, data=0.0, num_draws=400)
    assert (abs(result.draws - CENTRE) < 10 * WIDTH).all((1, 2)).any()


def test_given_starts_are_not_overruled_by_init():
    starts = np.random.default_rng(0).normal(size=(16, 2))
    result = mcjax.sample(needle, np.full(2, CENTRE), key=0, data=60.0, starts=starts)
    assert_chain_mean(result.draws, 0)


def test_each_of_many_data_sets_tries_its_init():
    results = mcjax.sample_many(needle, [np.full(2, CENTRE)] * 2, key=0, data=np.array([60.0, -60]))
    assert_in_the_needle(results[0])
    assert_chain_mean(results[1].draws, 0)


@pytest.mark.slow
@pytest.mark.parametrize("key", range(3))
def test_a_period_search_that_starts_at_its_peak_stays_there(key):
    times = np.sort(np.random.default_rng(0).uniform(-1000, 1000, 200))
    y = np.random.default_rng(1).normal(2 * np.sin(0.7 * times))

    def logdensity(frequency):
        return -((y - 2 * jnp.sin(frequency[..., None] * times)) ** 2).sum(-1) / 2

    grid = np.linspace(0.699, 0.701, 4001)
    weights = np.exp(logdensity(grid) - logdensity(grid).max())
    result = mcjax.sample(logdensity, 0.7, key=key, constraints=mcjax.constraints.interval(0.1, 3))
    assert_chain_mean(result.draws, np.average(grid, weights=weights))

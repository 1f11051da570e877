"""Stationary fields, whose exact posteriors are simple among their waves."""

import importlib

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import mcjax
from tests.assertions import assert_chain_mean
from tests.kernels.tuners.strategies import allow_only, compile_for_free

SIZE, NOISE = 601, 0.02
BLUR = 1 / (1 + (40 * np.fft.rfftfreq(SIZE)) ** 2) * (1 - np.fft.rfftfreq(SIZE))
_SIGNAL, _ERRORS = np.random.default_rng(0).normal(size=(2, SIZE))
SEEN = np.fft.irfft(BLUR * np.fft.rfft(_SIGNAL), SIZE) + NOISE * _ERRORS


@pytest.fixture(autouse=True)
def free_programs(monkeypatch):
    compile_for_free(monkeypatch)


def blurred(x):
    """A signal that was seen through a filter."""
    fit = norm.logpdf(SEEN, jnp.fft.irfft(BLUR * jnp.fft.rfft(x), SIZE), NOISE)
    return norm.logpdf(x).sum() + fit.sum()


def assert_signal_is_right(result):
    variances = 1 / (1 + (BLUR / NOISE) ** 2)
    mean = np.fft.irfft(variances * BLUR * np.fft.rfft(SEEN) / NOISE**2, SIZE)
    scores = ((result.draws - mean) / np.fft.irfft(variances, SIZE)[0] ** 0.5)[..., ::60]
    assert_chain_mean(np.dstack([scores, scores**2 - 1]), 0)


@pytest.mark.slow
def test_a_blurred_signal_takes_far_fewer_gradients_as_waves(monkeypatch):
    result = mcjax.sample(blurred, np.zeros(SIZE), key=0, target_ess=4000)
    assert "chose a Fourier basis for 601 variables" in str(result.diagnosis)
    assert_signal_is_right(result)
    allow_only(monkeypatch)
    plain = mcjax.sample(blurred, np.zeros(SIZE), key=0, target_ess=4000)
    assert 3 * result.num_evaluations < plain.num_evaluations


@pytest.mark.slow
@pytest.mark.parametrize("plan", ["cpu", "accelerator"])
def test_so_it_does_in_float32_on_many_chains(plan, monkeypatch, float32):
    monkeypatch.setenv("MCJAX_PLAN", plan)
    result = mcjax.sample(blurred, np.zeros(SIZE), key=0, num_chains=64, num_draws=150)
    assert "chose a Fourier basis" in str(result.diagnosis)
    assert_signal_is_right(result)


@pytest.mark.slow
@pytest.mark.parametrize("spelling", ["centred", "noncentred"])
def test_the_spectrum_of_a_field_is_right_in_either_spelling(spelling):
    pytest.importorskip("pymc")  # the benchmark's models import it
    fields, side = importlib.import_module("bench.wide.models.fields"), 48
    power = abs(np.fft.fft2(fields.field_data(side), norm="ortho")) ** 2
    grid = np.mgrid[0.1:1:40j, 2:5:40j].reshape(2, -1).T
    variances = np.array([1 + np.exp(2 * fields.log_gains(shape, side)) for shape in grid])
    heights = -(np.log(variances) + power / variances).sum((1, 2)) / 2
    heights -= np.square(grid - [0, 3]).sum(1) / 2
    density = fields.field(spelling, side)
    result = mcjax.sample(density.logdensity, density.init, key=0)
    assert "chose a Fourier basis" in str(result.diagnosis)
    truth = np.average(grid, axis=0, weights=np.exp(heights - heights.max()))
    assert_chain_mean(result.draws["shape"], truth)

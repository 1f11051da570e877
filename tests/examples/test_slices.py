"""Textbook slice samplers, with the slice's ends given and with them left to be found."""

import jax.numpy as jnp
import numpy as np
import pytest

from mcjax import DiagnosisWarning, constraints, kernels, sample
from tests.assertions import assert_chain_mean
from tests.examples.chains import assert_moments

SETTINGS = {"key": 0, "num_chains": 128, "num_draws": 1000}


def test_a_segmented_exponential():
    result = sample(
        lambda x: np.log(0.5) - jnp.sqrt(x),
        1.0,
        constraints=constraints.positive,
        kernel=kernels.slice_sampler(ends=lambda height, x: (0, (height + np.log(2)) ** 2)),
        **SETTINGS,
    )
    assert_moments(result.draws, 6, 84)
    assert_chain_mean((result.draws[:, 1:] - 6) * (result.draws[:, :-1] - 6), 84 * 9 / 14)
    assert result.acceptance_rate == pytest.approx(1)


def normal_tail(x):
    return jnp.where((x >= 0) & (x <= 1), -((x + 3) ** 2) / 2, -jnp.inf)


def true_ends(height, x):
    return 0, jnp.minimum(1, jnp.sqrt(-2 * height) - 3)


@pytest.mark.parametrize("ends", [true_ends, None])
def test_a_truncated_normal(ends):
    result = sample(normal_tail, 0.25, kernel=kernels.slice_sampler(ends=ends), **SETTINGS)
    assert_moments(result.draws, 0.260454, 0.0492778)


def test_ends_that_cut_the_slice_fail_the_diagnosis():
    kernel = kernels.slice_sampler(ends=lambda height, x: (0, 0.9 * true_ends(height, x)[1]))
    with pytest.warns(DiagnosisWarning):
        result = sample(normal_tail, 0.25, kernel=kernel, **SETTINGS)
    assert "inconsistent" in [problem.kind for problem in result.diagnosis.problems]

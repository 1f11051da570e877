"""Through `sample`: what is left out is tuned, in float32 too, and what is given is kept."""

import jax
import numpy as np
import pytest

from mcjax import kernels, sample
from tests.examples.chains import assert_moments

SCALES = np.array([1e-2, 1, 1, 100], np.float32)


@jax.custom_jvp
def no_gradient(x):
    return x


@no_gradient.defjvp
def _(primals, tangents):
    raise AssertionError("a gradient-free kernel differentiated the density")


def stretched(x):
    """A normal with variances `SCALES**2`, whose middle pair has correlation 0.95."""
    a, b, c, d = x / SCALES
    return -(a**2 + d**2 + (b**2 + c**2 - 1.9 * b * c) / (1 - 0.95**2)) / 2


def blocks(scan):
    updates = {0: kernels.random_walk(), "x[1:3]": kernels.hmc(), 3: kernels.slice_sampler()}
    return kernels.gibbs(updates, scan=scan)


# Each kernel, and a bound on its transitions per effective draw that needs a fitted metric.
TUNED = {
    "walk": (kernels.random_walk(), 60),
    "slice": (kernels.slice_sampler(), 5),
    "slice-random": (kernels.slice_sampler(directions="random"), 25),
    "mala": (kernels.mala(), 12),
    "nuts": (kernels.nuts(), 8),
    "gibbs": (blocks("random"), 50),
}


@pytest.mark.slow_cases("*", but=["mala", "slice"])
@pytest.mark.parametrize("name", TUNED)
@pytest.mark.usefixtures("float32")
def test_scales_and_correlations_are_learnt(name):
    kernel, most = TUNED[name]
    differentiates = kernel.uses_gradient or name == "gibbs"
    logdensity = stretched if differentiates else lambda x: stretched(no_gradient(x))
    result = sample(logdensity, [0, 0, 0, 0], key=0, kernel=kernel, target_ess=3000)
    assert result.draws.dtype == np.float32
    assert_moments(result.draws / SCALES, 0, 1)
    assert result.num_chains * result.num_draws < 3000 * most


@pytest.mark.parametrize(("size", "best"), [(1, 0.44), (30, 0.24)])
def test_a_walk_aims_at_the_best_rate_for_its_size(size, best):
    kernel = kernels.random_walk()
    result = sample(lambda x: -x @ x / 2, np.zeros(size), key=0, kernel=kernel, thin=size)
    assert result.acceptance_rate == pytest.approx(best, abs=0.05)


def test_each_block_is_tuned_unless_its_step_was_given():
    updates = {"a": kernels.random_walk(step_size=2), "b": kernels.sitewise(kernels.random_walk())}
    result = sample(
        lambda x: -(x["a"] ** 2 + ((x["b"] / SCALES) ** 2).sum()) / 2,
        {"a": 0.0, "b": np.zeros(4)},
        key=0,
        kernel=kernels.gibbs(updates),
        num_draws=3000,
    )
    assert_moments(result.draws["b"] / SCALES, 0, 1)
    assert result.stats["a.acceptance_rate"].mean() == pytest.approx(0.5, abs=0.01)  # arctan(1)
    assert result.stats["b.acceptance_rate"].mean() == pytest.approx(0.44, abs=0.05)

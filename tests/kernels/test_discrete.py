import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from scipy import special, stats

import mcjax
from mcjax.kernels.discrete import with_discrete
from tests.assertions import FALSE_ALARM, assert_chain_mean, assert_mean

COUPLING = np.random.default_rng(0).normal(size=(3, 3))


def stepped(kernel, logdensity, positions, count=1):
    """Each of the positions after `count` transitions, and their statistics."""

    def run(key, position):
        def step(state, key):
            return kernel.step(key, logdensity, state)

        state = kernel.init(logdensity, position)
        state, info = jax.lax.scan(step, state, jax.random.split(key, count))
        return state.position, info

    keys = jax.random.split(jax.random.key(0), len(jax.tree.leaves(positions)[0]))
    return jax.jit(jax.vmap(run))(keys, positions)


def chain(z):
    return jnp.asarray(COUPLING)[z[:-1], z[1:]].sum()


def checked(z):
    return jnp.where(z.sum() < 4, jnp.asarray(COUPLING)[z[:-1], z[1:]], -np.inf).sum()


@pytest.mark.slow_cases("*", but=["chain"])
@pytest.mark.parametrize("function", [chain, checked, lambda z: jnp.sin(z.sum() + z[0])])
def test_exact_draws_of_labels_stay_exact(function):
    upper = np.array([2, 1, 2, 2])
    states = np.array(list(itertools.product(*map(range, upper + 1))))
    chances = special.softmax(jax.vmap(function)(states))
    before = states[np.random.default_rng(1).choice(len(states), 50_000, p=chances)]
    after, info = stepped(
        with_discrete({"z": (0, upper)}), lambda x: function(x["z"]), {"z": before}
    )
    counts = np.bincount(np.ravel_multi_index(after["z"].T, upper + 1), minlength=len(states))
    possible = chances > 0
    assert not counts[~possible].any()
    assert stats.chisquare(counts[possible], 50_000 * chances[possible]).pvalue > FALSE_ALARM
    assert (after["z"] != before).any(1).mean() > 0.3
    assert not info["inconsistent"].any()


@pytest.mark.slow
def test_counts_of_any_size_are_found_from_zero():
    rates = np.array([0.3, 12.0, 900.0, 200_000.0])

    def logdensity(x):
        return jstats.poisson.logpmf(x["n"], rates).sum()

    kernel = with_discrete({"n": (0, None)})
    after, _ = stepped(kernel, logdensity, {"n": np.zeros((1000, 4), int)}, 150)
    assert_mean(after["n"], rates)
    assert_mean((after["n"] - rates) ** 2, rates)


def test_many_labels_cost_a_few_evaluations():
    kernel = with_discrete({"z": (0, 2)})
    _, info = stepped(kernel, lambda x: chain(x["z"]), {"z": np.zeros((1, 500), int)})
    assert info["n_steps"].item() == 2 * 4


def mixed(x):
    prior = jstats.poisson.logpmf(x["n"], 4.0) + jstats.bernoulli.logpmf(x["on"], 0.3)
    return prior + jstats.norm.logpdf(x["x"], 0.5 * x["n"] + x["on"])


@pytest.mark.slow
def test_a_run_with_hmc_is_right_and_resumes(tmp_path):
    def run(**options):
        kernel = with_discrete({"n": (0, None), "on": (0, 1)})
        return mcjax.sample(mixed, {"n": 1, "on": 0, "x": 0.0}, key=0, kernel=kernel, **options)

    whole = run(num_draws=1000)
    assert whole.diagnosis.ok
    for name, mean in {"n": 4, "on": 0.3, "x": 2.3}.items():
        assert_chain_mean(whole.draws[name], mean)
    run(num_draws=500, checkpoint=tmp_path / "run")
    resumed = run(num_draws=1000, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.draws["n"], whole.draws["n"])


@pytest.mark.parametrize(
    ("init", "message"), [({"n": 1.0}, "floats for n"), ({"m": 1}, "has the integers")]
)
def test_a_position_without_the_integers_is_refused(init, message):
    with pytest.raises(mcjax.ArgumentError, match=message):
        mcjax.sample(lambda x: -sum(x.values()), init, key=0, kernel=with_discrete({"n": (0, 9)}))


@pytest.mark.parametrize(
    ("supports", "message"),
    [
        ([(0, 1)], "Pass a dict"),
        ({"n": (3, 2), "m": (0, 1)}, "support of n"),
        ({"n": 3, "m": (0, 1)}, "support of n"),
        ({"n": (0, [1, 2]), "m": (0, 1)}, "support of n"),
        ({"n": (0, 1)}, "integers for m"),
    ],
)
def test_bad_supports_are_refused(supports, message):
    init = {"n": 1, "m": np.int32(1)}
    with pytest.raises(mcjax.ArgumentError, match=message):
        mcjax.sample(lambda x: -1.0 * x["n"], init, key=0, kernel=with_discrete(supports))

import os
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import mcjax
from mcjax import constraints, kernels
from tests.assertions import assert_chain_mean, assert_within_errors

unjudged = pytest.mark.filterwarnings("ignore::mcjax.DiagnosisWarning")


def normal(x):
    return -jnp.sum(x**2) / 2


@pytest.fixture(scope="module")
def plain():
    return mcjax.sample(normal, np.zeros(2), key=0, num_draws=300)


def test_a_result_has_draws_statistics_and_a_verdict(plain):
    assert isinstance(plain.draws, np.ndarray)
    assert plain.draws.shape == (plain.num_chains, 300, 2)
    assert {"lp", "diverging", "acceptance_rate", "n_steps", "energy"} <= set(plain.stats)
    assert plain.stats["diverging"].dtype == bool
    np.testing.assert_allclose(plain.stats["lp"], -(plain.draws**2).sum(-1) / 2)
    assert plain.acceptance_rate == pytest.approx(plain.stats["acceptance_rate"].mean())
    assert plain.num_evaluations > plain.stats["n_steps"].sum()
    assert plain.diagnosis.ok
    assert_chain_mean(plain.draws**2, 1)


def test_expectation_takes_any_pytree_and_allows_for_an_unseen_event(plain):
    found = plain.expectation(lambda x: {"square": x**2, "high": x[0] > 1, "never": x[0] > 9})
    assert_within_errors(found.value["square"], 1, found.stderr["square"])
    assert_within_errors(found.value["high"], 0.158655, found.stderr["high"])
    assert found.value["never"] == 0 < found.stderr["never"]


def test_draws_depend_on_the_key_and_not_on_the_progress_bar(plain, capsys):
    again = mcjax.sample(normal, np.zeros(2), key=0, num_draws=300, progress=True)
    np.testing.assert_array_equal(again.draws, plain.draws)
    assert "sampling" in capsys.readouterr().err
    assert not np.any(mcjax.sample(normal, np.zeros(2), key=1, num_draws=300).draws == plain.draws)


def test_draws_do_not_depend_on_the_number_of_threads(plain, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0}, raising=False)
    alone = mcjax.sample(normal, np.zeros(2), key=0, num_draws=300)
    np.testing.assert_array_equal(alone.draws, plain.draws)


@unjudged
def test_thinning_keeps_every_nth_transition(plain):
    thinned = mcjax.sample(normal, np.zeros(2), key=0, num_draws=100, thin=3)
    np.testing.assert_array_equal(thinned.draws, plain.draws[:, 2::3])


def test_track_records_a_function_in_place_of_the_position(plain):
    def track(x):
        return {"sum": x.sum(), "positive": x > 0, "constant": 3.0}

    tracked = mcjax.sample(normal, np.zeros(2), key=0, num_draws=300, track=track)
    np.testing.assert_allclose(tracked.draws["sum"], plain.draws.sum(-1), atol=1e-12)
    np.testing.assert_array_equal(tracked.draws["positive"], plain.draws > 0)
    assert tracked.diagnosis.ok


@pytest.mark.parametrize("target_ess", [None, 6000])
def test_it_stops_at_the_target_ess(target_ess):
    # At the default target, the default kernel's first look is already far past it.
    kernel = kernels.hmc() if target_ess else kernels.random_walk()
    result = mcjax.sample(normal, np.zeros(2), key=0, kernel=kernel, target_ess=target_ess)
    summary = result.summary()
    reached = min(summary["ess_bulk"].min(), summary["ess_tail"].min())
    assert (target_ess or 1000) <= reached < 5 * (target_ess or 1000)


@pytest.mark.slow_cases("40003-*")
@pytest.mark.parametrize(
    ("num_chains", "num_draws"), [(1, 4000), (7, 600), (1031, 8), (4096, 1), (40_003, 2)]
)
def test_any_number_of_chains(num_chains, num_draws):
    result = mcjax.sample(normal, np.zeros(2), key=0, num_chains=num_chains, num_draws=num_draws)
    assert result.draws.shape == (num_chains, num_draws, 2)
    assert len(np.unique(result.draws[:, -1, 0])) == num_chains
    assert result.summary().nested == (num_chains > 1000)
    found = result.expectation(jnp.square)
    assert_within_errors(found.value, 1, found.stderr)


@pytest.mark.parametrize("num_chains", [16, 512])
@pytest.mark.parametrize("num_warmup", [0, 1, 7, 150])
@unjudged
def test_a_given_warm_up_is_kept(num_warmup, num_chains):
    sizes = {"num_warmup": num_warmup, "num_chains": num_chains, "num_draws": 10}
    assert mcjax.sample(normal, np.zeros(2), key=0, **sizes).num_warmup == num_warmup


@unjudged
def test_chains_begin_at_their_starts():
    starts = {"scale": np.array([0.5, 2.0, 8.0])}
    result = mcjax.sample(
        lambda p: -p["scale"],
        {"scale": 1.0},
        key=0,
        constraints=constraints.positive,
        kernel=kernels.hmc(step_size=1e-6, num_steps=1),
        starts=starts,
        num_warmup=0,
        num_draws=1,
    )
    np.testing.assert_allclose(result.draws["scale"][:, 0], starts["scale"], rtol=1e-4)


class Point(NamedTuple):
    rate: float
    weights: np.ndarray
    rest: dict


def test_a_constrained_pytree_gets_every_jacobian():
    def logdensity(p):
        return (
            stats.gamma.logpdf(p.rate, 3)
            + stats.dirichlet.logpdf(p.weights, jnp.array([1.0, 2, 3]))
            + normal(p.rest["pair"])
            + normal(p.rest["free"][0] - 4)
            + 0 * p.rest["box"]
            # Wishart with 5 degrees of freedom and unit scale.
            + jnp.linalg.slogdet(p.rest["matrix"])[1]
            - jnp.trace(p.rest["matrix"]) / 2
        )

    rest = {"pair": [0, 1], "box": 3, "free": (0.0,), "matrix": np.eye(2), "empty": np.zeros(0)}
    sets = {
        "pair": constraints.ordered,
        "box": constraints.interval(2, 5),
        "matrix": constraints.positive_definite,
    }
    draws = mcjax.sample(
        logdensity,
        Point(1, np.ones(3) / 3, rest),
        key=0,
        constraints=Point(constraints.positive, constraints.simplex, sets),
        target_ess=8000,
    ).draws
    assert_chain_mean(draws.rate, 3)
    assert_chain_mean(draws.weights, np.array([1, 2, 3]) / 6)
    assert_chain_mean(draws.rest["pair"], np.array([-1, 1]) / np.sqrt(np.pi))
    assert_chain_mean((draws.rest["box"] - 3.5) ** 2, 0.75)
    assert_chain_mean(draws.rest["free"][0], 4)
    assert_chain_mean(draws.rest["matrix"], 5 * np.eye(2))
    assert draws.rest["empty"].shape[2:] == (0,)


def test_float32_without_float64(float32):
    result = mcjax.sample(lambda x: normal(x - 3), 0.0, key=0)
    assert result.draws.dtype == result.stats["lp"].dtype == np.float32
    assert_chain_mean(result.draws, 3)
    assert not jax.config.jax_enable_x64


def test_a_float32_position_stays_so_beside_float64_data():
    init = {"a": np.zeros(2, np.float32), "b": 0.0}
    result = mcjax.sample(lambda p, y: normal(p["a"] - y) + normal(p["b"]), init, key=0, data=2.0)
    assert result.draws["a"].dtype == result.draws["b"].dtype == np.float32
    assert_chain_mean(result.draws["a"], 2)


def test_float64_enabled_for_a_block_reaches_the_threads(float32):
    with jax.enable_x64(True):
        assert mcjax.sample(normal, np.zeros(2), key=0).draws.dtype == np.float64

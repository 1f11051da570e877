from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest

from mcjax import DiagnosisWarning, kernels, sample
from mcjax.kernels.tuners.tempering import respaced
from mcjax.state import State
from tests.assertions import assert_chain_mean

LEFT = np.full(5, -10.0)


def two_modes(x):
    return jnp.logaddexp(
        *(np.log(w) - ((x - c) ** 2).sum() / 2 for w, c in [(0.3, -10), (0.7, 10)])
    )


@pytest.mark.parametrize(
    "kernel",
    [
        kernels.random_walk(),
        pytest.param(kernels.hmc(), marks=pytest.mark.slow),
    ],
    ids=["walk", "hmc"],
)
def test_distant_modes_get_their_weights_from_starts_in_one(kernel):
    starts = np.tile(LEFT, (16, 1))
    settings = {"kernel": kernels.tempered(kernel), "starts": starts, "target_ess": 4000}
    result = sample(two_modes, LEFT, key=0, **settings)
    is_right = result.draws[..., 0] > 0
    assert is_right.mean() == pytest.approx(0.7, abs=0.03)
    assert_chain_mean(is_right, 0.7)
    assert_chain_mean((abs(result.draws) - 10) ** 2, 1)

    rates, trips = result.stats["swap_rate"].mean((0, 1)), result.stats["round_trips"].sum()
    assert rates.min() > 0.3
    assert f"{trips:,} round trips" in result.diagnosis.notes[-1]
    assert not any(name.startswith("_") for name in result.stats)


def test_a_ladder_with_a_gap_is_kept_as_given_and_fails_the_diagnosis():
    kernel = kernels.tempered(kernels.random_walk(), temperatures=[1, 2, 1e4])
    with pytest.warns(DiagnosisWarning, match="rungs 1 and 2 swap"):
        result = sample(two_modes, LEFT, key=0, kernel=kernel, num_warmup=1000, num_draws=3000)
    assert result.diagnosis.problems[0].kind == "ladder"
    np.testing.assert_allclose(result.stats["max_temperature"], 1e4)


@pytest.mark.parametrize(
    ("in_warm_up", "in_sampling", "said"),
    [(5, 50, None), (5, 0, "only 0 round trips"), (0, 10, "warm-up ended after 0.0 round trips")],
)
def test_a_ladder_needs_round_trips_in_warm_up_and_in_sampling(in_warm_up, in_sampling, said):
    def after(trips):
        return State(
            np.zeros((16, 1)), np.zeros(16), extra=SimpleNamespace(trips=np.full(16, trips))
        )

    stats = {"swap_rate": np.full((16, 10, 4), 0.5), "max_temperature": np.full((16, 10), 100.0)}
    kernel = kernels.tempered(kernels.random_walk())
    diagnosis, shortfall = kernel.diagnose(
        after(in_warm_up), after(in_warm_up + in_sampling), stats
    )
    assert diagnosis.ok == (said is None) == (shortfall <= 1)
    assert all(x.kind == "ladder" and said in x.cause for x in diagnosis.problems)


@pytest.mark.slow
def test_rungs_move_until_all_pairs_swap_alike():
    def logdensity(x):  # flat when hot, where the geometric first guess wastes rungs
        return jnp.where((abs(x) < 6).all(), -(x**2).sum() / 2, -jnp.inf)

    inner = kernels.gibbs({"x[:2]": kernels.random_walk(), "x[2]": kernels.random_walk()})
    kernel = kernels.tempered(inner, num_rungs=5, max_temperature=1e4)
    result = sample(logdensity, np.zeros(3), key=0, kernel=kernel, num_warmup=4000, num_draws=1000)
    assert np.ptp(result.stats["swap_rate"].mean((0, 1))) < 0.1
    np.testing.assert_allclose(result.stats["max_temperature"], 1e4)
    assert_chain_mean(result.draws**2, 1)


@pytest.mark.slow
def test_power_tails_fail_the_diagnosis_until_its_remedy_is_followed():
    def logdensity(x):
        tails = -3 * jnp.log1p((x - np.array([-10, 10])) ** 2 / 5)
        return jnp.logaddexp(*(np.log([0.3, 0.7]) + tails))

    def run(**ladder):
        kernel = kernels.tempered(kernels.random_walk(), **ladder)
        return sample(logdensity, -10.0, key=0, kernel=kernel)

    with pytest.warns(DiagnosisWarning, match="set max_temperature below"):
        run()
    assert_chain_mean(run(max_temperature=4).draws > 0, 0.7)


def test_only_a_top_that_was_left_out_gives_way():
    beta, rare = np.geomspace(1, 1e-4, 3), np.full(2, 0.01)
    assert respaced(beta, rare, 1e4, may_fall_short=False) == pytest.approx(beta)
    lowered = respaced(beta, rare, 1e4, may_fall_short=True)
    assert 1 == lowered[0] > lowered[1] > lowered[2] > 1e-2
    assert 1e-4 <= respaced(lowered, np.full(2, 0.6), 1e4, may_fall_short=True)[-1] < lowered[-1]

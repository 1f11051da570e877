"""Bounded latent variables on their own scale, for the structured kernel."""

from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from mcjax.geometry.bounds import Unbounding, find_unbounding
from mcjax.state import State
from mcjax.target.density import hessian_product
from tests.assertions import assert_chain_mean
from tests.engine.long_runs import assert_same
from tests.geometry.structure.models import Walk

IS_LOGIT = np.array([True, False, True, False])


def of_places(x):
    return -jnp.sum(jnp.diff(x) ** 2) * 3 - x @ x + jnp.sin(x[0] * x[1])


def of_logits(x):
    volume = IS_LOGIT * (jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x))
    return of_places(jnp.where(IS_LOGIT, jax.nn.sigmoid(x), x)) + volume.sum()


def test_it_gives_the_density_and_the_derivatives_that_the_user_wrote():
    unbounding, places, vector = Unbounding(IS_LOGIT), jnp.array([0.1, -2, 0.7, 3]), np.arange(4.0)
    found = unbounding.multiply(
        partial(hessian_product, jax.value_and_grad(of_logits)), places, vector
    )
    expected = hessian_product(jax.value_and_grad(of_places), places, vector)
    chex.assert_trees_all_close(found, expected, atol=1e-10)
    back = unbounding.from_places(State(places, *found[:2]))
    chex.assert_trees_all_close(back[1:3], jax.value_and_grad(of_logits)(back.position), atol=1e-10)
    assert unbounding.evaluate(jax.value_and_grad(of_logits), places + 0.5)[0] == -np.inf


def test_only_latent_logits_are_found():
    def evaluate(points):
        return State(points, *jax.vmap(jax.value_and_grad(of_logits))(points))

    found = find_unbounding(evaluate, np.zeros(4), np.arange(4) > 0)
    assert found.is_logit.tolist() == [False, False, True, False]
    assert find_unbounding(evaluate, np.zeros(4), ~IS_LOGIT) is None


@pytest.mark.slow
def test_a_series_within_wide_bounds_is_right_and_is_saved(tmp_path):
    walk = Walk.simulate()
    reach = abs(walk.y).max() + 3
    model = {
        "logdensity": lambda p: walk(jnp.append(p["scales"], p["series"])),
        "constraints": {"series": mcjax.constraints.interval(-reach, reach)},
        "kernel": mcjax.kernels.structured("scales"),
    }
    init = {"scales": np.zeros(2), "series": np.zeros(len(walk.y))}
    result = mcjax.sample(init=init, key=0, target_ess=4000, **model)
    assert result._run.sampling.tuned.tuning.extra.structure.unbounding.is_logit.sum() == len(
        walk.y
    )
    assert_chain_mean(np.dstack([result.draws["scales"], result.draws["series"]]), walk.means())
    result.save(tmp_path / "run.npz")
    assert_same(mcjax.load(tmp_path / "run.npz").extend(20, **model), result.extend(20))

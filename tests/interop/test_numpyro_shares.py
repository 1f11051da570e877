import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from mcjax import from_numpyro
from tests.assertions import assert_chain_mean

numpyro = pytest.importorskip("numpyro")
scan = pytest.importorskip("numpyro.contrib.control_flow").scan
dist = numpyro.distributions

COUNTS = np.array([12, 7, 1, 0, 0])


def shares():
    p = numpyro.sample("p", dist.Dirichlet(jnp.full(5, 0.1)))
    numpyro.sample("counts", dist.Multinomial(20, p), obs=COUNTS)


def chance():
    numpyro.sample("heads", dist.Binomial(10, numpyro.sample("p", dist.Beta(0.1, 0.1))), obs=10)


@pytest.mark.slow
def test_the_last_share_of_a_sparse_dirichlet_keeps_its_tail(float32):
    draws = from_numpyro(shares).sample(key=0, num_chains=32, target_ess=4000).draws["p"]
    assert_chain_mean(np.log(draws), special.digamma(COUNTS + 0.1) - special.digamma(20.5))


@pytest.mark.parametrize(("model", "start"), [(shares, [0.0, 0, 0]), (chance, [])])
def test_far_tails_fall_at_the_exact_rate(model, start, float32):
    read = from_numpyro(model)
    logdensity = jax.jit(lambda x: read.logdensity({"p": x.reshape(read.init["p"].shape)}))
    values = [logdensity(np.array([*start, x])) for x in (20.0, 40.0, 200.0)]
    np.testing.assert_allclose(np.diff(values), [-0.1 * 20, -0.1 * 160], rtol=1e-3)


def test_a_share_that_float32_cannot_hold_is_recorded_as_zero(float32):
    recorded = jax.jit(from_numpyro(shares).track)({"p": np.array([0, 0, 0, 400.0])})["p"]
    np.testing.assert_allclose(recorded, [0.2, 0.2, 0.2, 0.4, 0], rtol=1e-6)


@pytest.mark.slow
def test_away_from_the_tails_all_is_as_in_numpyro():
    def model():
        weight = numpyro.sample("weight", dist.LogNormal())
        numpyro.sample("event", dist.Dirichlet(weight * jnp.ones((2, 3))).to_event(1))
        numpyro.sample("repeated", dist.Beta(weight, 2), sample_shape=(3,))
        with numpyro.plate("rows", 4):
            numpyro.sample("rows_p", dist.Dirichlet(jnp.arange(1.0, 4)))
            numpyro.sample("rows_q", dist.Beta(0.5, weight))

        def step(last, _):
            numpyro.sample("step_q", dist.Beta(last[0], 2))
            return numpyro.sample("step_p", dist.Dirichlet(3 * last)), None

        scan(step, jnp.ones(3) / 3, None, length=2)

    read, rng, util = from_numpyro(model), np.random.default_rng(0), numpyro.infer.util
    position = {name: jnp.asarray(rng.normal(size=x.shape)) for name, x in read.init.items()}
    ours = jax.jit(lambda x: (read.logdensity(x), read.track(x)))(position)
    theirs = jax.jit(
        lambda x: (-util.potential_energy(model, (), {}, x), util.constrain_fn(model, (), {}, x))
    )(position)
    jax.tree.map(np.testing.assert_allclose, ours, theirs)

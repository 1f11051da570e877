"""NUTS against a plain recursive tree, over step sizes, and as the engine's state machine."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mcjax import kernels, sample
from mcjax.jaxpr.program import Program
from mcjax.kernels.noise import Noise, uniform_at
from mcjax.target.density import Density
from mcjax.target.layout import Layout
from tests import references
from tests.assertions import assert_mean
from tests.examples.chains import run_as_given

SCALES = np.array([0.3, 0.5, 1.0, 1.0, 3.0])
MAX_DEPTH, NUM_CHAINS = 7, 6000


def normal(x):
    return -((x / SCALES) ** 2).sum() / 2


@pytest.fixture(scope="module")
def transition():
    """Takes a step size, and gives the inputs and outputs of one draw from each exact start."""
    kernel, layout = kernels.nuts(step_size=1, max_depth=MAX_DEPTH), Layout.of(SCALES)
    density, tuning = Density(normal, layout), kernel.initial_tuning(layout)

    def move(step_size, position, momentum, seed):
        noise, state = Noise(momentum, seed, jnp.zeros(1)), kernel.start(density, position)
        return kernel.transition(noise, density, state, tuning._replace(step_size=step_size))

    rng, shape = np.random.default_rng(0), (NUM_CHAINS, len(SCALES))
    inputs = SCALES * rng.normal(size=shape), rng.normal(size=shape), rng.random((NUM_CHAINS, 2))
    program = Program(jax.vmap(move, (None, 0, 0, 0)), np.float64(1), *inputs)
    return lambda size: (inputs, *jax.tree.map(np.asarray, program(np.float64(size), *inputs)))


def reference_steps(position, momentum, step_size, flips, between_halves=True):
    """The size of a tree, from lists of momenta. `flips[n]` says to turn round after leaf n."""

    def turns(momenta):
        total = np.sum(momenta, axis=0)
        return momenta[0] @ total <= 0 or momenta[-1] @ total <= 0

    def join_turns(left, right):
        between = turns([*left, right[0]]) or turns([left[-1], *right])
        return turns(left + right) or (between_halves and between)

    def build(depth):
        nonlocal tip, steps
        if depth == 0:
            x, p = tip
            p = p - step_size / 2 * x / SCALES**2
            x = x + step_size * p
            tip, steps = (x, p - step_size / 2 * x / SCALES**2), steps + 1
            return [tip[1]]
        left = build(depth - 1)
        right = left and build(depth - 1)
        return left + right if right and not join_turns(left, right) else None

    tip, tail, steps, momenta = (position, momentum), (position, momentum), 0, [momentum]
    for depth in range(MAX_DEPTH):
        half = build(depth)
        if not half or join_turns(momenta, half):
            break
        momenta += half
        if flips[steps]:
            tip, tail, step_size, momenta = tail, tip, -step_size, momenta[::-1]
    return steps


@pytest.mark.parametrize("step_size", [0.05, 0.42])
def test_trees_end_where_the_recursive_algorithm_ends_them(transition, step_size):
    (positions, momenta, seeds), _, info = transition(step_size)
    flips = np.asarray(uniform_at(seeds[:150].T[..., None], 3 * np.arange(2**MAX_DEPTH) + 2)) < 0.5
    cases = list(zip(positions, momenta, [step_size] * 150, flips, strict=False))
    expected = [reference_steps(*case) for case in cases]
    np.testing.assert_array_equal(info["n_steps"][:150], expected)
    np.testing.assert_array_equal(info["tree_depth"], np.floor(np.log2(info["n_steps"])) + 1)
    if step_size < 0.1:
        assert info["reached_max_treedepth"].any()
    else:
        assert expected != [reference_steps(*case, between_halves=False) for case in cases]


@pytest.mark.parametrize("step_size", [0.1, 0.3, 0.45, 0.55, 0.59, 0.62])
def test_second_moments_hold_up_to_and_past_instability(transition, step_size):
    _, state, info = transition(step_size)
    squares = (state.position / SCALES) ** 2
    assert_mean(np.column_stack([squares, squares.mean(1)]), 1)
    assert_mean(info["energy"], len(SCALES))
    assert info["diverging"].any() == (step_size > 2 * SCALES.min())


@dataclass(frozen=True)
class Disguised(kernels.Kernel):
    """NUTS, which the engine does not recognise and so runs a whole transition at a time."""

    kernel: kernels.Kernel
    uses_gradient = True

    def noise_shape(self, layout):
        return self.kernel.noise_shape(layout)

    def initial_tuning(self, layout):
        return self.kernel.initial_tuning(layout)

    def transition(self, *args):
        return self.kernel.transition(*args)


def test_the_state_machine_gives_the_draws_of_the_plain_transition():
    kernel = kernels.nuts(step_size=0.3)
    settings = {"starts": np.ones((13, 5)), "num_draws": 300}
    ticked, plain = (
        run_as_given(normal, SCALES, k, **settings) for k in (kernel, Disguised(kernel))
    )
    assert len(np.unique(plain.stats["n_steps"])) > 3
    np.testing.assert_allclose(ticked.draws, plain.draws, atol=1e-8)
    for name, values in plain.stats.items():
        np.testing.assert_allclose(ticked.stats[name], values, atol=1e-8, err_msg=name)


@pytest.mark.slow
def test_most_gradients_are_useful_on_a_thousand_chains():
    effects = np.array([28, 8, -3, 7, -1, 1, 18, 12])
    errors = np.array([15, 10, 16, 11, 9, 11, 10, 18])
    ticks = []

    def eight_schools(x):
        jax.debug.callback(lambda: ticks.append(None))  # once for a whole tile
        mean, scale, z = x[0], jnp.exp(x[1]), x[2:]
        prior = x[1] - (mean / 5) ** 2 / 2 - jnp.log1p((scale / 5) ** 2) - z @ z / 2
        return prior - (((effects - mean - scale * z) / errors) ** 2).sum() / 2

    settings = {"kernel": kernels.nuts(), "num_chains": 1024, "num_draws": 200}
    result = sample(eight_schools, np.zeros(10), key=0, **settings)
    assert 0.8 < result.num_evaluations / (len(ticks) * result._run.executor.plan.tile_size) < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *("eight_schools", "kid_iq", "ar5", "garch", "diamonds", "mixture", "gp_poisson"),
        *("volatility", "item_response", "gaussian", "banana"),
    ],
)
def test_reference_posteriors(name):
    posterior = references.load(name)
    ess = 2000 if name == "volatility" else references.target_ess(name)
    init = np.zeros(posterior.dim)
    result = sample(posterior.logdensity, init, key=0, kernel=kernels.nuts(), target_ess=ess)
    assert references.is_right(posterior, result)

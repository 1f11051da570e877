"""Every kernel, through one set of tests. Steps are large, where a wrong ratio shows most."""

import functools
from dataclasses import dataclass

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from mcjax import kernels
from mcjax.distributions import normal
from mcjax.geometry.sparse import SparseFactor
from mcjax.jaxpr.program import Program
from mcjax.kernels.fitted import FittedMetropolis
from mcjax.kernels.t_mixture import TMixture
from mcjax.kernels.tempered import Tempered
from mcjax.kernels.tuners.fitted import Moves
from mcjax.target.layout import Layout
from tests.assertions import assert_mean
from tests.kernels.targets import CONTINUOUS, TABLE, Table

NUM_CHAINS, NUM_STEPS = 6000, 3
TEMPERATURES = [1, 1.6, 2.5]
MATRIX = np.kron(np.eye(2), [[1.0, 0.5], [0.5, 2.0]])


def drifting(corrected=True):
    def propose(key, x):
        return 0.8 * x + 0.1 + 0.25 * jax.random.normal(key, x.shape, x.dtype)

    def log_proposal(y, x):
        return -(((y - 0.8 * x - 0.1) / 0.25) ** 2).sum() / 2

    return kernels.metropolis_hastings(propose, log_proposal if corrected else None)


def hopping(corrected=True):
    chances = np.array([0.15, 0.55, 0.3])

    def propose(key, x):
        return x + jax.random.choice(key, np.int32([-1, 0, 1]), x.shape, p=chances)

    def log_proposal(y, x):
        return jnp.log(chances)[y - x + 1].sum()

    return kernels.metropolis_hastings(propose, log_proposal if corrected else None)


def exact(target, column):
    return lambda key, x: target.conditional(key, x[:, 1 - column])


def columns(first, second, scan="systematic"):
    return kernels.gibbs({"x[:, 0]": first, "x[:, 1]": second}, scan=scan)


def adler(target, column):
    # These are the true moments only on the correlated target.
    return kernels.adler_overrelaxation(
        lambda x: (target.rho * x[:, 1 - column], jnp.where(target.bounded, 0.3, 0.19**0.5))
    )


def ordered(target, column):
    return kernels.ordered_overrelaxation(exact(target, column), num_draws=4)


def by_site(target):
    return lambda value, row, x: target.of_pair(value, x[row, 1])


@dataclass(frozen=True, eq=False)
class PoorlyFitted(FittedMetropolis):
    """Makes all three moves, from a mixture that is no fit of the target."""

    def initial_tuning(self, layout):
        means = np.array([[0.2] * 4, [0.3, -0.5, 0.4, 0.0]])
        mixture = TMixture.of([0.6, 0.4], means, np.array([0.05 * MATRIX, 0.4 * MATRIX]), [4, 8])
        shares, innovation = np.array([0.4, 0.4, 0.2], layout.dtype), layout.dtype.type(0.3)
        moves = Moves(mixture.padded(3, layout.dtype), shares, innovation)
        tuning = super().initial_tuning(layout)
        return tuning._replace(step_size=layout.dtype.type(0.4), extra=moves)


ON_FLOATS = {
    "fitted": lambda t: PoorlyFitted(),
    "hmc": lambda t: kernels.hmc(step_size=0.25, num_steps=2, mass_matrix=MATRIX * 3),
    "nuts": lambda t: kernels.nuts(step_size=0.2, mass_matrix=MATRIX, max_depth=4),
    "structured": lambda t: kernels.structured("x[0, 0]"),
    "mala": lambda t: kernels.mala(step_size=0.25, mass_matrix=MATRIX),
    "walk-covariance": lambda t: kernels.random_walk(covariance=0.04 * MATRIX),
    "walk-uniform": lambda t: kernels.random_walk(step_size=0.4, steps="uniform"),
    "metropolis-hastings": lambda t: drifting(),
    "independence": lambda t: kernels.independence(normal(np.full((2, 2), 0.3), t.breadth)),
    "slice": lambda t: kernels.slice_sampler(width=0.4, max_steps=3),
    "slice-random": lambda t: kernels.slice_sampler(width=0.7, directions="random"),
    "slice-ends": lambda t: kernels.slice_sampler(ends=lambda h, x: (0 * x - 8, 0 * x + 16)),
    "gibbs": lambda t: columns(exact(t, 0), kernels.hmc(step_size=0.2, num_steps=2)),
    "gibbs-random": lambda t: columns(exact(t, 0), kernels.random_walk(step_size=0.3), "random"),
    "gibbs-permutation": lambda t: columns(exact(t, 0), drifting(), "permutation"),
    "overrelaxed": lambda t: columns(adler(t, 0), ordered(t, 1)),
    "sitewise": lambda t: columns(
        kernels.sitewise(kernels.mala(step_size=0.5), by_site(t)),
        kernels.sitewise(kernels.random_walk(step_size=1.0)),
    ),
    "tempered": lambda t: kernels.tempered(kernels.mala(step_size=0.3), temperatures=TEMPERATURES),
    "arms": lambda t: kernels.arms(-1, 2, num_points=5),
    "rejection": lambda t: kernels.rejection(
        normal(np.full((2, 2), 0.3), t.breadth), num_proposals=2
    ),
    "resampling": lambda t: kernels.resampling(
        normal(np.full((2, 2), 0.3), t.breadth), num_proposals=3
    ),
}
ON_INTEGERS = {
    "integer-metropolis-hastings": lambda t: hopping(),
    "enumeration": lambda t: kernels.enumeration(3),
    "integer-gibbs": lambda t: columns(ordered(t, 0), kernels.sitewise(kernels.enumeration(3))),
    "integer-tempered": lambda t: kernels.tempered(hopping(), temperatures=TEMPERATURES),
}
KERNELS = ON_FLOATS | ON_INTEGERS
CASES = [(kernel, target) for kernel in ON_FLOATS for target in CONTINUOUS]
CASES += [(kernel, "finite") for kernel in ON_INTEGERS]
TARGETS = CONTINUOUS | {"finite": Table()}
# Each of these is a variant of a quick case, or has a quick test of its own.
SLOW = (
    *("structured", "walk-uniform", "slice-random", "gibbs-random", "gibbs-permutation", "arms"),
    *("overrelaxed", "integer-gibbs", "integer-tempered"),
)


@dataclass(frozen=True)
class Rigged(kernels.Kernel):
    """A kernel whose noise has slightly the wrong law."""

    kernel: kernels.Kernel
    normal_scale: float = 1.0
    uniform_power: float = 1.0

    def start(self, density, position):
        return self.kernel.start(density, position)

    def noise_shape(self, layout):
        return self.kernel.noise_shape(layout)

    def initial_tuning(self, layout):
        return self.kernel.initial_tuning(layout)

    def transition(self, noise, *rest):
        normal, uniform = self.normal_scale * noise.normal, noise.uniform**self.uniform_power
        return self.kernel.transition(noise._replace(normal=normal, uniform=uniform), *rest)


BROKEN = {
    "hmc-too-lenient": lambda t: Rigged(kernels.hmc(step_size=0.5, num_steps=3), uniform_power=2),
    "nuts-too-hot": lambda t: Rigged(ON_FLOATS["nuts"](t), normal_scale=1.05),
    "no-proposal-ratio": lambda t: drifting(corrected=False),
    "wrong-conditional": lambda t: columns(exact(t, 0), exact(t._replace(rho=0.88), 1)),
}


@functools.cache
def program(name):
    """A user's own loop: `init` and `step` under `vmap` and `scan`, traced only once."""

    def run(target, keys, starts, heated):
        kernel = (KERNELS | BROKEN)[name](target)

        @chex.assert_max_traces(n=1)
        def step(state, key):
            return kernel.step(key, target, state)

        def chain(keys, start, heated):
            state = kernel.init(target, start)
            if isinstance(kernel, Tempered):
                hot = jax.vmap(lambda x: kernel.kernel.init(target, x))(heated)
                hot = hot._replace(position=heated.reshape(len(heated), -1).astype(float))
                state = state._replace(extra=state.extra._replace(hot=hot))
            state, info = lax.scan(step, state, jax.random.wrap_key_data(keys))
            return state.position, state.logdensity, info

        return jax.vmap(chain)(keys, starts, heated)

    chex.clear_trace_counter()
    return Program(run, *inputs("finite" if name in ON_INTEGERS else "correlated"))


@functools.cache
def inputs(target_name, seed=0):
    target, rng = TARGETS[target_name], np.random.default_rng(seed)
    heated = np.stack([target.heated_draws(rng, NUM_CHAINS, t) for t in TEMPERATURES[1:]], axis=1)
    keys = rng.integers(2**32, size=(NUM_CHAINS, NUM_STEPS, 2), dtype=np.uint32)
    return target, keys, target.draws(rng, NUM_CHAINS), heated


@functools.cache
def run(name, target_name):
    return jax.tree.map(np.asarray, program(name)(*inputs(target_name)))


@pytest.mark.slow_cases(*(f"{name}-*" for name in SLOW))
@pytest.mark.parametrize(("name", "target_name"), CASES)
def test_exact_draws_stay_exact(name, target_name):
    target, _, starts, _ = inputs(target_name)
    ends, logdensity, info = run(name, target_name)
    assert (ends != starts).any((1, 2)).mean() > 0.2, "a kernel that stays put proves nothing"
    assert_mean(target.scores(ends), 0)

    # No proposal of NaN or infinite log-density was taken, and the state knows its own.
    if target_name == "finite":
        truth = np.log(TABLE[ends[..., 0], ends[..., 1]]).sum(1)
    else:
        truth = target.of_pair(ends[..., 0], ends[..., 1], np).sum(1)
    assert np.isfinite(truth).all()
    np.testing.assert_allclose(logdensity, truth, atol=1e-9)
    assert ((info["acceptance_rate"] >= 0) & (info["acceptance_rate"] <= 1)).all()
    assert info["nonfinite"].any() == target_name.endswith("outside")
    assert not np.any(info.get("inconsistent", False))


@pytest.mark.slow_cases("nuts-*", "wrong-*")
@pytest.mark.parametrize("name", BROKEN)
def test_a_broken_kernel_fails(name):
    ends, _, _ = run(name, "correlated")
    with pytest.raises(AssertionError, match="standard errors"):
        assert_mean(TARGETS["correlated"].scores(ends), 0)


def funnel_scores(mixture=None):
    """Statistics with mean zero, after structured transitions from exact draws of a funnel."""
    kernel, z = kernels.structured("x[0]"), np.random.default_rng(0).normal(size=(NUM_CHAINS, 4))

    def funnel(x):
        return -(x[0] ** 2) / 8 - 3 * x[0] - jnp.sum((x[1:] - 1) ** 2) * jnp.exp(-2 * x[0]) / 2

    tuning = kernel._untuned(Layout.of(z[0]))
    schedule = tuning.extra._replace(structure=tuning.extra.structure._replace(mixture=mixture))

    def move(key, position):
        state = kernel.init(funnel, position)
        return kernel.step(key, funnel, state, tuning._replace(extra=schedule))[0].position

    exact = np.column_stack([2 * z[:, 0], 1 + z[:, 1:] * np.exp(2 * z[:, :1])])
    x = Program(jax.vmap(move), keys := jax.random.split(jax.random.key(0), NUM_CHAINS), exact)(
        keys, exact
    )
    assert np.mean(x[:, 0] != exact[:, 0]) > 0.5
    z = np.column_stack([x[:, 0] / 2, (x[:, 1:] - 1) * np.exp(-x[:, :1])])
    return np.column_stack([z, z**2 - 1])


@pytest.mark.slow
def test_the_structured_kernel_keeps_a_funnel_only_with_its_jacobian(monkeypatch):
    assert_mean(funnel_scores(), 0)
    monkeypatch.setattr(SparseFactor, "log_determinant", 0.0)
    scores = funnel_scores()
    with pytest.raises(AssertionError, match="standard errors"):
        assert_mean(scores, 0)


@pytest.mark.slow
def test_so_it_does_with_a_mixture_for_its_scales_only_if_that_is_the_law_of_their_draws():
    mixture = TMixture.of([0.3, 0.7], np.array([[-2.0], [1.0]]), np.array([[[0.3]], [[1.0]]]), 2)
    assert_mean(funnel_scores(mixture.padded(3, float)), 0)
    scores = funnel_scores(mixture.with_degrees(30))
    with pytest.raises(AssertionError, match="standard errors"):
        assert_mean(scores, 0)


@pytest.mark.slow_cases(*SLOW)
@pytest.mark.parametrize("name", KERNELS)
def test_the_key_decides_the_draws(name):
    target_name = "finite" if name in ON_INTEGERS else "skewed"
    target, keys, starts, heated = inputs(target_name)
    first, again = run(name, target_name), program(name)(*inputs(target_name))
    chex.assert_trees_all_equal(first, again)
    assert not np.array_equal(first[0], program(name)(target, keys[::-1], starts, heated)[0])


@pytest.mark.parametrize("name", KERNELS)
def test_narrow_types_are_kept_where_wide_ones_are_enabled(name):
    target = TARGETS["finite" if name in ON_INTEGERS else "skewed"]
    position = jax.ShapeDtypeStruct((2, 2), np.int16 if name in ON_INTEGERS else np.float32)
    kernel = KERNELS[name](target)

    def both(position):
        state = kernel.init(target, position)
        return state, kernel.step(jax.random.key(0), target, state)[0]

    before, after = jax.eval_shape(both, position)
    chex.assert_trees_all_equal_shapes_and_dtypes(before, after)
    assert after.position.dtype == position.dtype
    assert name in ON_INTEGERS or after.logdensity.dtype == np.float32

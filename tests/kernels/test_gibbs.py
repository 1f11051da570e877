"""Naming blocks, mixing types, calling the user's functions, and refusing mistakes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random

from mcjax import ArgumentError, DensityError, DiagnosisWarning, constraints, kernels, sample
from mcjax.kernels.block import Block
from mcjax.kernels.user_functions import call
from mcjax.target.layout import Layout
from tests.assertions import assert_chain_mean
from tests.examples.chains import assert_moments

WALK = kernels.random_walk()


class Prior(NamedTuple):
    mean: float
    scale: float


@pytest.mark.parametrize(
    ("names", "value"),
    [
        ("prior", Prior(0, 1)),
        ("prior.scale", 1.0),
        ("x[1]", [5, 6, 7]),
        ("x[-1, ::2]", [5, 7]),
        (("x[:, 0]", "prior.mean"), ([2, 5], 0)),
    ],
)
def test_a_name_selects_its_part(names, value):
    layout, flat = Layout.of({"prior": Prior(0.0, 0.0), "x": np.zeros((2, 3))}), np.arange(8.0)
    block = Block.named(names, layout)
    selected = jax.tree.map(np.ndarray.tolist, block.layout.unflatten(block.get(flat)))
    assert selected == value
    assert type(selected) is type(value)
    changed = np.where(np.isin(flat, jax.tree.leaves(value)), -flat, flat)
    np.testing.assert_array_equal(block.set(flat, -block.get(flat)), changed)


@pytest.mark.slow
def test_labels_a_mean_and_constrained_weights_move_together():
    y = np.array([-1.2, 0.3, 2.5])

    def logdensity(p, y):
        terms = jnp.log(p["weights"])[p["z"]] - (y - p["mean"] * p["z"]) ** 2 / 2
        return terms.sum() - p["mean"] ** 2 / 2

    def draw_weights(key, p):
        second = random.beta(key, 1.0 + p["z"].sum(), 4.0 - p["z"].sum())
        return jnp.stack([1 - second, second])

    blocks = {
        "z": kernels.sitewise(kernels.enumeration(2)),
        "mean": kernels.mala(),
        "weights": draw_weights,
    }
    draws = sample(
        logdensity,
        {"z": [0, 0, 1], "mean": 0, "weights": [0.5, 0.5]},
        key=0,
        data=y,
        constraints={"weights": constraints.simplex},
        kernel=kernels.gibbs(blocks),
        target_ess=4000,
    ).draws
    assert (draws["z"].dtype.kind, draws["mean"].dtype.kind) == ("i", "f")

    z = np.array(list(np.ndindex(2, 2, 2)))
    count, total = z.sum(1), z @ y
    mass = np.array([3, 1, 1, 3])[count] * np.exp(total**2 / (2 + 2 * count)) / np.sqrt(1 + count)
    mass /= mass.sum()
    assert_chain_mean(draws["z"], mass @ z)
    assert_chain_mean(draws["mean"], mass @ (total / (1 + count)))
    assert_chain_mean(draws["weights"][..., 1], mass @ (1 + count) / 5)


def test_user_space_blocks_allow_for_their_own_and_each_other_s_constraints():
    def logdensity(p):
        return -p["a"] - p["b"] - (p["c"] - 1) ** 2 / 2

    blocks = {
        "a": kernels.slice_sampler(ends=lambda h, p: (0, -h - p["b"] - (p["c"] - 1) ** 2 / 2)),
        "b": kernels.ordered_overrelaxation(lambda key, p: random.exponential(key), num_draws=2),
        "c": kernels.adler_overrelaxation(lambda p: (1, 1), alpha=-0.5),
    }
    settings = {"constraints": constraints.positive, "kernel": kernels.gibbs(blocks)}
    draws = sample(logdensity, dict.fromkeys("abc", 1), key=0, num_draws=3000, **settings).draws
    assert_moments(np.stack([draws["a"], draws["b"]], -1), 1, 1)
    assert_moments(draws["c"], 1.287600, 0.629686)  # the normal, cut at zero


@pytest.mark.parametrize(
    "kernel",
    [
        kernels.sitewise(WALK),
        kernels.gibbs(
            {i: kernels.sitewise(WALK, lambda v, i, x: -(v**2)) for i in ("x[:1]", "x[1:]")}
        ),
    ],
    ids=["dependent-sites", "missing-term"],
)
def test_sites_that_contradict_the_joint_fail_the_diagnosis(kernel):
    with pytest.warns(DiagnosisWarning, match="contradicted logdensity"):
        sample(lambda x: -x @ x - x[0] * x[1], np.zeros(2), key=0, kernel=kernel, num_draws=200)


def test_data_goes_only_to_functions_that_ask_for_it():
    assert call("f", lambda x: x, 1, data=5) == 1
    assert call("f", lambda x, y: y, 1, data=5) == 5
    assert call("f", lambda x, data=None: data, 1, data=5) == 5
    assert call("f", lambda *args: args, 1, data=5) == (1, 5)
    assert call("f", lambda x, bound=3: bound, 1, data=5) == 3
    with pytest.raises(ArgumentError, match="only when sample is given data"):
        call("f", lambda x, data: data, 1, data=None)


def test_python_ints_are_integers_only_where_the_kernel_draws_integers():
    blocks = {"k": lambda key, p: random.poisson(key, 2.0), "a": lambda key, p: random.normal(key)}
    position = kernels.gibbs(blocks).init(lambda p: 0.0, {"k": 1, "a": 1}).position
    assert (position["k"].dtype.kind, position["a"].dtype.kind) == ("i", "f")
    assert WALK.init(lambda x: 0.0, 1).position.dtype.kind == "f"


def test_an_integer_that_the_state_cannot_hold_is_refused_and_reported():
    kernel = kernels.metropolis_hastings(lambda key, k: k.astype(np.int32) + 1)
    state = kernel.init(lambda k: 0.0, np.int8(127))
    state, info = jax.jit(lambda key: kernel.step(key, lambda k: 0.0, state))(random.key(0))
    assert (state.position, info["nonfinite"]) == (127, True)


@pytest.mark.parametrize(
    ("blocks", "error", "message"),
    [
        ({"x": WALK}, ArgumentError, "No block updates k"),
        ({"k": WALK, "x": WALK}, ArgumentError, "k holds integers"),
        ({"k": lambda key, p: 1.5, "x": WALK}, DensityError, "returned floats for k"),
        ({"k": kernels.enumeration([0, 0.5]), "x": WALK}, ArgumentError, "cannot hold"),
        ({"k": lambda key, p: p, "x": WALK}, DensityError, "only the new value"),
        ({"k": lambda key, p: 1, "x": lambda key, p: 1.0}, DensityError, r"shape \(\) for x"),
        ({"k": lambda key, p: int(p["k"]), "x": WALK}, DensityError, "conditional of k needs"),
        ({"k": lambda key: 1, "x": WALK}, ArgumentError, "signature"),
        ({"k": kernels.sitewise(kernels.enumeration(2)), "x": WALK}, ArgumentError, "first axis"),
        ({"k": lambda key, p: 1, "x": kernels.tempered(WALK)}, ArgumentError, "carries state"),
        ({"y": WALK}, ArgumentError, "'y', which is not in the position"),
        ({"x[3]": WALK}, ArgumentError, "out of bounds"),
        ({("x", "x[0]"): WALK}, ArgumentError, "twice"),
    ],
)
def test_blocks_that_do_not_fit_the_position(blocks, error, message):
    init = {"k": np.int32(0), "x": np.zeros(3)}
    with pytest.raises(error, match=message):
        sample(lambda p: -p["x"] @ p["x"] - p["k"], init, key=0, kernel=kernels.gibbs(blocks))


@pytest.mark.parametrize("constraint", [constraints.simplex, constraints.interval(0, [1, 2])])
def test_a_constraint_that_is_not_the_same_for_each_element_cannot_be_split(constraint):
    kernel = kernels.gibbs({0: WALK, 1: WALK})
    with pytest.raises(ArgumentError, match="cannot be split"):
        sample(jnp.sum, np.full(2, 0.5), key=0, constraints=constraint, kernel=kernel)

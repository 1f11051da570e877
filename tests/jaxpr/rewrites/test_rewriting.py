"""A gradient that is folded, assembled or joined, against what JAX itself computes."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import stats

import mcjax
from mcjax.jaxpr.equations import primitives
from mcjax.jaxpr.program import Program
from mcjax.jaxpr.rewrites import joining
from mcjax.jaxpr.rewrites.assembly import assembled
from mcjax.jaxpr.rewrites.folding import folded
from tests.assertions import assert_chain_mean
from tests.jaxpr.rewrites.densities import DENSITIES, SIZE

POINT = np.random.default_rng(2).normal(size=SIZE)
# These use an operation that is not known to be safe in a joined function.
UNJOINED = {"gathered", "factorised", "sorted", "branching", "checkpointed"}
needs_joining = pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="JAX cannot mark a call")


def rewritten(rewrite, function, *args):
    closed = jax.make_jaxpr(function)(*args)
    return lambda *args: rewrite(closed, *args)


@pytest.mark.parametrize("name", DENSITIES)
def test_a_rewritten_gradient_is_the_gradient(name):
    function = jax.value_and_grad(DENSITIES[name])
    forms = [rewritten(rewrite, function, POINT) for rewrite in (folded, assembled)]
    expected, *got = jax.jit(lambda x: [list(f(x)) for f in (function, *forms)])(POINT)
    chex.assert_trees_all_close(expected, *got, rtol=1e-12, atol=1e-12)


def test_an_assembled_gradient_has_no_padding():
    gradient = jax.grad(DENSITIES["slices"])
    for rewrite, is_padded in (folded, True), (assembled, False):
        jaxpr = jax.make_jaxpr(rewritten(rewrite, gradient, POINT))(POINT).jaxpr
        assert ("pad" in primitives(jaxpr)) == is_padded


def test_many_overlapping_pieces_stay_a_padded_sum():
    def density(x):
        return (sum(x[k : k + 20] for k in range(12)) ** 2).sum() + x[31] ** 3

    point = np.random.default_rng(3).normal(size=32)
    gradient = rewritten(assembled, jax.grad(density), point)
    assert "concatenate" not in primitives(jax.make_jaxpr(gradient)(point).jaxpr)
    np.testing.assert_allclose(gradient(point)[0], jax.grad(density)(point))


def test_assembly_looks_only_into_the_calls_that_pad():
    def density(x):
        return jax.jit(DENSITIES["slices"])(x) + jax.jit(jnp.sinh)(x).sum()

    jaxpr = jax.make_jaxpr(rewritten(assembled, jax.grad(density), POINT))(POINT).jaxpr
    assert "pad" not in primitives(jaxpr)
    assert "cosh" in primitives(jaxpr) - {equation.primitive.name for equation in jaxpr.eqns}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_constants_fold_to_what_xla_computes(dtype):
    def constants():
        results = []
        for a, b in (2.5, 0.1), (-0.5, 0.0), (np.nan, np.inf):
            a, b = lax.full((), a, dtype), lax.full((), b, dtype)
            results += [a + b, a - b, a * b, a / b, -a, abs(a), jnp.square(b), jnp.floor(a)]
            results += [jnp.round(a), lax.round(a), jnp.minimum(a, b), jnp.maximum(a, b)]
            results += [a < b, a <= b, a > b, a >= b, a == b, a != b, jnp.isfinite(b)]
            results += [(a > 0) & (b > 0), (a > 0) | (b > 0), ~(a > 0), a.astype(bool)]
            results += [jnp.where(a > b, a, b), b.astype(np.float32), lax.stop_gradient(a)]
        return [*results, lax.div(-7, 2), lax.select_n(1, 3.0, 4.0, 5.0)]

    function = rewritten(folded, constants)
    assert primitives(jax.make_jaxpr(function)().jaxpr) <= {"round", "div", "select_n"}
    for got, expected in zip(jax.jit(function)(), jax.jit(constants)(), strict=True):
        np.testing.assert_array_equal(got, expected, strict=True)


@pytest.mark.parametrize("degrees", [0.3, 3, 50.0, 1e9])
def test_a_folded_student_prior_is_the_same(degrees):
    function = jax.value_and_grad(lambda x: stats.t.logpdf(x, degrees, 8, 10))
    got = jax.jit(rewritten(folded, function, 1.0))(1.0)
    np.testing.assert_allclose(got, jax.jit(function)(1.0), rtol=1e-13)
    # This fails if a new JAX writes the constant with a primitive that the rewrites do not know.
    assert "_betaln" not in str(jax.make_jaxpr(rewritten(folded, function, 1.0))(1.0))


@pytest.mark.slow_cases(
    "*", but=["slices", "gathered", "factorised", "sorted", "branching", "scanned", "checkpointed"]
)
@needs_joining
@pytest.mark.parametrize("name", DENSITIES)
def test_a_gradient_is_joined_only_where_xla_can(name):
    function = jax.value_and_grad(DENSITIES[name])
    can_join = joining.can_join(jax.make_jaxpr(function)(POINT).jaxpr)
    assert can_join == (name not in UNJOINED)
    if can_join:
        points = np.stack([POINT, -POINT])
        got = Program(jax.vmap(joining.joined(function)), points, in_pieces=True)(points)
        chex.assert_trees_all_close(got, jax.jit(jax.vmap(function))(points), atol=1e-12)


@needs_joining
def test_a_run_with_a_joined_gradient_is_right():
    y = np.random.default_rng(3).normal(size=400)
    weights = 0.5 ** np.arange(400)

    def filtered(x):
        means = lax.scan(lambda mean, _: (mean / 2 + x[1], mean), x[0], y)[1]
        return stats.norm.logpdf(y, means).sum()

    result = mcjax.sample(filtered, np.zeros(2), key=0)
    (chunk,) = result._run.executor._programs.chunks.values()
    assert "xla_cpu_small_call" in chunk.compiled.program._executable.as_text()
    design = np.column_stack([weights, 2 - 2 * weights])
    offsets = result.draws - np.linalg.lstsq(design, y)[0]
    standard = offsets @ np.linalg.cholesky(design.T @ design)
    assert_chain_mean(np.dstack([standard, standard**2 - 1]), 0)


@pytest.mark.slow
def test_a_run_of_a_long_trace_is_right_unfused():
    y = np.random.default_rng(4).normal(size=100)

    def unrolled(x):
        return sum(stats.norm.logpdf(value, x[i % 20]) for i, value in enumerate(y))

    result = mcjax.sample(unrolled, np.zeros(20), key=0)
    (chunk,) = result._run.executor._programs.chunks.values()
    num_kernels = chunk.compiled.program._executable.as_text().count(" fusion(")
    assert (num_kernels > 400) == (jax.__version_info__ >= (0, 12))
    standard = (result.draws - y.reshape(5, 20).mean(0)) * 5**0.5
    assert_chain_mean(np.dstack([standard, standard**2 - 1]), 0)

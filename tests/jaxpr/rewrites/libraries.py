"""Terms of a density of two numbers, written with other libraries and with JAX's rarer parts.

The solvers get bounded inputs, so that they converge wherever the density is evaluated.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse

from tests.jaxpr.rewrites.densities import clipped_gradient


def root(x):
    optx = pytest.importorskip("optimistix")
    solver = optx.Newton(1e-10, 1e-10)
    return optx.root_find(lambda z, p: z**3 + z - p, solver, 0.0, jnp.tanh(x[0])).value


def fixed_point(x):
    optx = pytest.importorskip("optimistix")
    solver = optx.FixedPointIteration(1e-10, 1e-10)
    return optx.fixed_point(lambda z, p: jnp.cos(z + p) / 4, solver, 0.0, jnp.tanh(x[0])).value


def decay(x):
    diffrax = pytest.importorskip("diffrax")
    term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
    return diffrax.diffeqsolve(term, diffrax.Heun(), 0, 1, 0.5, 1.0, jnp.tanh(x[0])).ys[0]


def guarded(x):
    return jnp.sin(pytest.importorskip("equinox").error_if(x, x[0] > 1e30, "too large")[0])


def solved(x):
    lx = pytest.importorskip("lineax")
    operator = lx.FunctionLinearOperator(lambda v: (2 + jnp.sin(x)) * v + v[::-1] / 2, x)
    return lx.linear_solve(operator, jnp.ones(2)).value[0]


def sparse_product(x):
    matrix = sparse.BCOO((jnp.sin(x), np.array([[0, 1], [2, 0]])), shape=(3, 2))
    return (matrix @ jnp.cos(x)).sum()


def written_to_a_reference(x):
    reference = jax.new_ref(jnp.zeros_like(x))
    reference[...] = jnp.sin(x)
    return reference[...].sum()


@jax.custom_jvp
def host_sine(x):
    return jax.pure_callback(np.sin, x, x, vmap_method="expand_dims")


host_sine.defjvps(lambda tangent, _, x: tangent * jnp.cos(x))


def checked_on_the_host(x):
    def refuse():
        raise AssertionError("a branch ran that no chain took")

    is_large = pytest.importorskip("equinox.internal").unvmap_any(x[0] > 1e30)
    lax.cond(is_large, lambda: jax.debug.callback(refuse), lambda: None)
    return jnp.sin(x[0])


def branching(x):
    chosen = lax.switch((x[0] > 0) + (x[1] > 0).astype(int), [jnp.sin] * 3, x[0])
    return lax.fori_loop(0, 3, lambda _, y: jnp.cos(y + x[1]) / 2, chosen)


TERMS = {
    "a root by optimistix": root,
    "a fixed point by optimistix": fixed_point,
    "diffrax": decay,
    "equinox": guarded,
    "lineax": solved,
    "a sparse matrix": sparse_product,
    "a reference": written_to_a_reference,
    "custom_vjp": lambda x: clipped_gradient(jnp.sin(x[0])) / 4,
    "a callback": lambda x: host_sine(x[0]),
    "an effect in a branch": checked_on_the_host,
    "control flow": branching,
}

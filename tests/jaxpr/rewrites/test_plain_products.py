import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mcjax.jaxpr.equations import all_equations
from mcjax.jaxpr.program import Program
from mcjax.jaxpr.rewrites.plain_products import with_plain_products

MATRIX = np.random.default_rng(0).normal(size=(40, 40)) / 6


@jax.jit
def exact(vector):
    return jnp.matmul(MATRIX, vector, precision="highest")


def nested(vector):
    turned = lax.fori_loop(0, 3, lambda _, x: exact(x), vector)
    return lax.cond(vector[0] > 0, exact, jnp.negative, turned)


def precisions(jaxpr):
    products = (x for x in all_equations(jaxpr) if x.primitive.name == "dot_general")
    return [x.params["precision"] for x in products]


def test_a_cpu_program_asks_for_no_precision_at_any_depth_and_gives_the_same_values():
    vector = np.ones(40)
    program = Program(nested, vector)
    expected = np.linalg.matrix_power(MATRIX, 4) @ vector
    np.testing.assert_allclose(program(vector), expected, atol=1e-10)
    assert "highest" not in program._executable.as_text()
    assert precisions(program.trace.jaxpr) == [(lax.Precision.HIGHEST,) * 2] * 2


def test_a_trace_with_nothing_to_change_stays_the_same_object():
    jaxpr = jax.make_jaxpr(lambda x: jnp.matmul(x, x, precision="high"))(MATRIX).jaxpr
    assert with_plain_products(jaxpr) is jaxpr

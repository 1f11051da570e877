"""Densities that work in plain JAX work here, and those that cannot are told why."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import mcjax
from mcjax import DensityError, distributions, kernels
from tests.assertions import assert_chain_mean


def cubic_root(p):
    optimistix = pytest.importorskip("optimistix")
    solver = optimistix.Newton(1e-9, 1e-9)
    return optimistix.root_find(lambda z, p: z**3 + z - p, solver, 0.0, p, throw=False).value


def fixed_point(p):
    optimistix = pytest.importorskip("optimistix")
    solver = optimistix.FixedPointIteration(1e-9, 1e-9)
    return optimistix.fixed_point(lambda z, p: z / 2 + p, solver, 0.0, p, throw=False).value


def linear_solution(p):
    lineax = pytest.importorskip("lineax")
    shape = jax.ShapeDtypeStruct((1,), float)
    operator = lineax.FunctionLinearOperator(lambda z: (1 + p**2) * z, shape)
    return lineax.linear_solve(operator, p[None], throw=False).value[0]


def stiff_decay(p):
    diffrax = pytest.importorskip("diffrax")
    term = diffrax.ODETerm(lambda t, y, p: p - y)
    controller = diffrax.PIDController(1e-6, 1e-6)
    options = {"args": p, "stepsize_controller": controller, "max_steps": 64, "throw": False}
    return diffrax.diffeqsolve(term, diffrax.Kvaerno3(), 0, 1, 0.1, 0.0, **options).ys[0]


SOLVERS = [
    (cubic_root, lambda p: min(np.roots([1, 0, 1, -p]), key=lambda z: abs(z.imag)).real),
    (fixed_point, lambda p: 2 * p),
    (linear_solution, lambda p: p / (1 + p**2)),
    (stiff_decay, lambda p: p * (1 - np.exp(-1))),
]


@pytest.mark.slow
@pytest.mark.parametrize(("solve", "exact"), SOLVERS, ids=[x[0].__name__ for x in SOLVERS])
def test_a_density_may_call_an_implicit_solver(solve, exact):
    def density(p):
        return stats.norm.pdf(p) * stats.norm.pdf(exact(p), 1)

    mass, moment = (integrate.quad(lambda p, k=k: p**k * density(p), -9, 9)[0] for k in (0, 1))
    result = mcjax.sample(lambda p: -(p**2 + (solve(p) - 1) ** 2) / 2, 0.0, key=0, num_chains=16)
    assert_chain_mean(result.draws, moment / mass)


def test_a_parameter_may_reach_the_density_through_a_mutable_array():
    def logdensity(p):
        cell = jax.new_ref(0 * p["a"])
        cell[...] = p["b"] - 1
        return -(p["a"] ** 2 + cell[...] ** 2) / 2

    result = mcjax.sample(logdensity, {"a": 0.0, "b": 0.0}, key=0, num_chains=16)
    assert_chain_mean(result.draws["b"], 1)


def on_host(x, **options):
    return jax.pure_callback(lambda x: -np.square(x) / 2, jax.typeof(x), x, **options)


def test_a_callback_needs_a_vmap_method():
    with pytest.raises(DensityError, match="logdensity calls jax.pure_callback.*'sequential'"):
        mcjax.sample(jax.jit(on_host), 0.0, key=0, kernel=kernels.random_walk())
    with pytest.raises(DensityError, match="f calls jax.pure_callback.*'sequential'"):
        mcjax.expectation(on_host, distributions.normal(), key=0, num_samples=99)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sequential", "broadcast_all"])
def test_a_callback_with_a_vmap_method_is_sampled(method):
    result = mcjax.sample(
        lambda x: on_host(x, vmap_method=method), 0.0, key=0, kernel=kernels.random_walk()
    )
    assert_chain_mean(result.draws**2, 1)

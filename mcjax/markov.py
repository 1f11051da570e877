"""Finite Markov chains. Row i of a transition `matrix` is the law of the state after state i."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.sparse import csgraph, csr_array

from mcjax._util.arguments import as_count
from mcjax.distributions.base import as_parameter
from mcjax.distributions.uniforms import draw_uniforms
from mcjax.errors import ArgumentError
from mcjax.independent.batches import Stream, require_room, wrap_key
from mcjax.independent.weights import as_weights, invert_table
from mcjax.jaxpr.program import Program

__all__ = [
    "is_irreducible",
    "is_reversible",
    "law_after",
    "metropolis_hastings",
    "period",
    "simulate",
    "stationary",
]

# Rows may miss a sum of one, and flows their balance, by this much: float32's rounding.
_ROUNDING = 1e-6


def stationary(matrix: Any) -> np.ndarray:
    """The one law that a step leaves unchanged. It is an error if there are several.

    States are eliminated without subtracting (Grassmann, Taksar and Heyman 1985), so even tiny
    probabilities have all their digits.

    >>> stationary([[0.5, 0.5], [0.125, 0.875]])
    array([0.2, 0.8])
    """
    matrix = _as_matrix("matrix", matrix)
    labels = _classes(matrix)
    origins, destinations = (labels[states] for states in np.nonzero(matrix))
    closed = np.setdiff1d(labels, origins[origins != destinations])
    if len(closed) > 1:
        raise ArgumentError(
            f"matrix has {len(closed)} sets of states that cannot be left, and a stationary law "
            "for each. Pass the rows and columns of one set, or use law_after."
        )
    recurrent = labels == closed[0]
    reduced = matrix[np.ix_(recurrent, recurrent)]
    for last in range(len(reduced) - 1, 0, -1):
        reduced[:last, last] /= reduced[last, :last].sum()
        reduced[:last, :last] += np.outer(reduced[:last, last], reduced[last, :last])
    weights = np.ones(len(reduced))
    for state in range(1, len(reduced)):
        weights[state] = weights[:state] @ reduced[:state, state]
        weights[: state + 1] /= weights[: state + 1].sum()
    law = np.zeros(len(matrix))
    law[recurrent] = weights
    return law


def is_irreducible(matrix: Any) -> bool:
    """Whether every state can be reached from every other."""
    return not _classes(_as_matrix("matrix", matrix)).any()


def period(matrix: Any, state: int | None = None) -> int:
    """The greatest common divisor of the times at which `state` can recur; 0 if it cannot.

    The states of an irreducible chain share one period, so `state` may then be left out.
    """
    matrix = _as_matrix("matrix", matrix)
    labels = _classes(matrix)
    if state is None and labels.any():
        raise ArgumentError("matrix is reducible, so its states' periods may differ. Pass state=.")
    own = labels == labels[0 if state is None else _as_state("state", state, len(matrix))]
    edges = matrix[np.ix_(own, own)] > 0
    depth = csgraph.shortest_path(csr_array(edges), unweighted=True, indices=0).astype(int)
    origins, destinations = np.nonzero(edges)
    return int(np.gcd.reduce(depth[origins] + 1 - depth[destinations]))


def is_reversible(matrix: Any, law: Any = None) -> bool:
    """Whether detailed balance holds with `law`, by default the stationary one."""
    matrix = _as_matrix("matrix", matrix)
    law = stationary(matrix) if law is None else _as_law("law", law, len(matrix))
    flow = law[:, None] * matrix
    return bool(np.allclose(flow, flow.T, rtol=_ROUNDING, atol=0))


def law_after(matrix: Any, start: Any, num_steps: int) -> np.ndarray:
    """The law of the state `num_steps` after `start`, which is a state or a law."""
    matrix = _as_matrix("matrix", matrix)
    law, remaining = _as_start(start, len(matrix)), as_count("num_steps", num_steps, 0)
    while remaining:
        law = law @ matrix if remaining % 2 else law
        matrix, remaining = matrix @ matrix, remaining // 2
        matrix /= matrix.sum(1, keepdims=True)  # or squaring would double the rounding each time
    return law


def simulate(
    matrix: Any, start: Any, *, key: Any, num_draws: int, num_chains: int = 1
) -> np.ndarray:
    """Paths `(chain, draw)`. The first draw is `start`: a state, or drawn from a law."""
    matrix, stream = _as_matrix("matrix", matrix), Stream(key)
    num_draws, num_chains = as_count("num_draws", num_draws), as_count("num_chains", num_chains)
    require_room("num_draws times num_chains", num_draws * num_chains, np.zeros(1))
    points = 1 - stream.generator().random(num_chains)
    first = invert_table(_as_start(start, len(matrix)).cumsum(), points).astype(np.int32)
    cumulative = matrix.cumsum(1)

    def paths(words: Array, first: Array, cumulative: Array) -> Array:
        def step(states: Array, uniforms: Array) -> tuple[Array, Array]:
            return jax.vmap(jnp.searchsorted)(cumulative[states], uniforms), states

        uniforms = draw_uniforms(wrap_key(words), (num_draws, num_chains)).below
        return lax.scan(step, first, uniforms)[1].T

    arguments = stream.words(1), first, jax.device_put(cumulative / cumulative[:, -1:])
    return np.array(Program(paths, *arguments)(*arguments))


def metropolis_hastings(target: Any, proposal: Any) -> np.ndarray:
    """The transition matrix that corrects the matrix `proposal` to keep the weights `target`."""
    proposal = _as_matrix("proposal", proposal)
    target = _as_law("target", target, len(proposal))
    flow = target[:, None] * proposal
    chance = np.divide(np.minimum(flow, flow.T), flow, out=np.ones_like(flow), where=flow > 0)
    return proposal * chance + np.diag((proposal * (1 - chance)).sum(1))


def _as_matrix(name: str, value: Any) -> np.ndarray:
    matrix = as_parameter(name, value)
    if matrix.ndim != 2 or not 0 < len(matrix) == matrix.shape[1] or (matrix < 0).any():
        raise ArgumentError(f"{name} must be a square matrix of probabilities, none negative.")
    totals = matrix.sum(1)
    if abs(totals[worst := abs(totals - 1).argmax()] - 1) > _ROUNDING:
        raise ArgumentError(
            f"Row {worst} of {name} sums to {totals[worst]:.8g}. Make each row sum to 1; if the "
            "columns do, transpose it."
        )
    return matrix / totals[:, None]


def _as_law(name: str, value: Any, size: int) -> np.ndarray:
    law = as_weights(name, value)
    if len(law) != size:
        raise ArgumentError(f"{name} has {len(law)} entries. Pass one for each of {size} states.")
    return law


def _as_state(name: str, value: Any, size: int) -> int:
    state = as_count(name, value, 0)
    if state >= size:
        raise ArgumentError(f"{name} is {state}. Pass a state from 0 to {size - 1}.")
    return state


def _as_start(start: Any, size: int) -> np.ndarray:
    if np.ndim(start):
        return _as_law("start", start, size)
    return (np.arange(size) == _as_state("start", start, size)).astype(float)


def _classes(matrix: np.ndarray) -> np.ndarray:
    """A label for each state, shared by those that can reach each other."""
    return csgraph.connected_components(csr_array(matrix > 0), connection="strong")[1]

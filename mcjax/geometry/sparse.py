"""A sparse Cholesky factorisation in JAX, for any pattern of nonzero entries.

The pattern is data. The host lists the arithmetic in blocks of operations that do not depend on
each other, and one short loop of gathers and scatters runs the blocks. So the program is the same
for a band, a tree or a spatial graph, and compiles as quickly for any size.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from mcjax.storage.codec import stored


@stored("updates", "rows", "columns")
class Elimination(NamedTuple):
    """The steps of Gaussian elimination that give a symmetric matrix as L D L^T.

    The matrix is one vector of values: its diagonal, and then one for each entry of `rows`.

    Attributes:
        updates: `(block, 4, width)` places a, b, c and d in that vector, each of which stands for
            `values[a] -= values[b] * values[c] / values[d]`.
        rows, columns: `(block, width)`, the entries of L in the order in which a forward
            substitution uses them. The values of those that only pad a block are zero.
    """

    updates: Any
    rows: Any
    columns: Any


class SparseFactor(NamedTuple):
    """A metric whose A A^T is the inverse of a sparse matrix plus a few outer products.

    That precision is F (I + W W^T) F^T, for F = L D^(1/2). Each outer product is whitened by a
    correction along one direction, so A = F^-T C_1 ... C_r.

    Attributes:
        multipliers: the entries of L, laid out like `elimination.rows`.
        root: D^(1/2).
        directions: `(r, size)`, along which the corrections act.
    """

    elimination: Any
    multipliers: Array
    root: Array
    directions: Array

    @classmethod
    def of(cls, elimination: Elimination, values: Array, outer: Array) -> "SparseFactor":
        """Factorise the matrix with these `values`, plus the outer product of each row of `outer`.

        Any invertible factor keeps a kernel exact, so a pivot that is not positive is replaced.
        """
        values, size = _eliminate((values,), elimination.updates), outer.shape[1]
        pivots = _positive(values[:size])
        entries = values[size:].reshape(elimination.rows.shape)
        multipliers = entries / _take(pivots, elimination.columns)
        factor = cls(elimination, multipliers, jnp.sqrt(pivots), outer[:0])
        for row in outer:
            factor = factor._replace(directions=jnp.vstack([factor.directions, factor.pull(row)]))
        return factor

    @property
    def log_determinant(self) -> Array:
        """Of A."""
        return -jnp.log(self.root).sum() - jnp.log1p((self.directions**2).sum(1)).sum() / 2

    def push(self, step: Array) -> Array:
        """A v, by back substitution."""
        for direction in self.directions[::-1]:
            step = _corrected(step, direction, -1)
        rows, columns = self.elimination[1:]
        return _backward((step / self.root, self.multipliers), (columns, rows))

    def pull(self, gradient: Array) -> Array:
        """A^T g, by forward substitution."""
        rows, columns = self.elimination[1:]
        whitened = _forward((gradient, self.multipliers), (rows, columns)) / self.root
        for direction in self.directions:
            whitened = _corrected(whitened, direction, -1)
        return whitened

    def whiten(self, offset: Array) -> Array:
        """A^-1 x."""
        rows, columns = self.elimination[1:]
        whitened = self.root * _subtract(offset, columns, -self.multipliers * _take(offset, rows))
        for direction in self.directions:
            whitened = _corrected(whitened, direction, 1)
        return whitened


def _with_chains_last(loop: Callable[[Any, Any], Array]) -> Callable[[Any, Any], Array]:
    """`loop(numbers, places)`, which under `vmap` gets the chains as a last axis of its numbers.

    Each gather and scatter then moves neighbouring values, which is up to twice as fast.
    """
    mapped: Any = custom_vmap(loop)

    @mapped.def_vmap
    def rule(count: int, is_batched: Any, numbers: Any, places: Any) -> tuple[Array, bool]:
        def last(x: Array, has_chains: bool) -> Array:
            return jnp.moveaxis(x if has_chains else lax.broadcast(x, (count,)), 0, -1)

        if any(jax.tree.leaves(is_batched[1])):  # each chain has a pattern of its own
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
            return jax.vmap(loop, axes)(numbers, places), True
        return jnp.moveaxis(loop(jax.tree.map(last, numbers, is_batched[0]), places), -1, 0), True

    return mapped


@_with_chains_last
def _eliminate(numbers: tuple[Array], updates: Array) -> Array:
    def update(values: Array, places: Array) -> tuple[Array, None]:
        left, right, pivot = _take(values, places[1:])
        return _subtract(values, places[0], left * right / _positive(pivot)), None

    return lax.scan(update, numbers[0], updates)[0]


def _substitute(numbers: tuple[Array, Array], places: tuple[Array, Array], reverse: bool) -> Array:
    def apply(vector: Array, block: tuple[Array, Array, Array]) -> tuple[Array, None]:
        target, source, multiplier = block
        return _subtract(vector, target, multiplier * _take(vector, source)), None

    vector, multipliers = numbers
    return lax.scan(apply, vector, (*places, multipliers), reverse=reverse)[0]


_forward = _with_chains_last(lambda numbers, places: _substitute(numbers, places, False))
_backward = _with_chains_last(lambda numbers, places: _substitute(numbers, places, True))


def _corrected(vector: Array, direction: Array, sign: int) -> Array:
    """(I + w w^T)^(sign / 2) times `vector`, for the direction w."""
    norm = jnp.sqrt(1 + (direction**2).sum())
    weight = 1 / (1 + norm) if sign > 0 else -1 / (norm * (1 + norm))
    return vector + weight * (direction * vector).sum() * direction


def _positive(pivot: Array) -> Array:
    return jnp.where(abs(pivot) > 0, abs(pivot), 1)


def _take(values: Array, places: Any) -> Array:
    return values.at[places].get(mode="promise_in_bounds")


def _subtract(values: Array, places: Any, amounts: Array) -> Array:
    return values.at[places].add(-amounts, mode="promise_in_bounds")

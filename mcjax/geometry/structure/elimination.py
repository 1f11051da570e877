"""Order a sparse matrix for factorisation, and list the arithmetic that this takes.

Variables are eliminated in rounds. Each round takes those that have fewer neighbours than any of
their neighbours do, a parallel form of the minimum-degree rule. They share no entry, so the
operations of a round do not depend on each other. A band takes a logarithmic number of rounds.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcjax.geometry.sparse import Elimination
from mcjax.geometry.structure.pattern import pairs_by_row
from mcjax.geometry.unsuited import UnsuitedError

# The operations in a block. Each round is padded to whole blocks.
BLOCK_WIDTH = 128


class Ordering(NamedTuple):
    """How a pattern is factorised.

    Attributes:
        order: the variables, in the order of their elimination.
        keys: a sorted code for each entry of the factor, the diagonal included.
        places: where the value of each of those is.
    """

    elimination: Elimination
    order: np.ndarray
    keys: np.ndarray
    places: np.ndarray

    @property
    def num_values(self) -> int:
        return len(self.order) + self.elimination.rows.size

    def place(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where the values of these entries are."""
        return self.places[self.keys.searchsorted(_keys(rows, columns, len(self.order)))]


def order_for_elimination(pattern: sparse.csr_array, max_updates: float) -> Ordering:
    """The ordering of a symmetric pattern, unless it would take more than `max_updates`."""
    size, rounds = pattern.shape[0], _rounds(pattern, max_updates)
    entries = _blocks([np.stack([x.indices, v.repeat(np.diff(x.indptr))]) for v, x in rounds], 0)
    rows, columns = entries.swapaxes(0, 1)
    is_real = (rows != columns).ravel()
    keys = np.r_[np.arange(size) * (size + 1), _keys(rows.ravel(), columns.ravel(), size)[is_real]]
    places, by_key = np.r_[np.arange(size), size + np.flatnonzero(is_real)], keys.argsort()
    order = np.concatenate([variables for variables, _ in rounds])
    ordering = Ordering(Elimination(None, rows, columns), order, keys[by_key], places[by_key])

    def updates(variables: np.ndarray, links: sparse.csr_array) -> np.ndarray:
        own = ordering.place(links.indices, variables.repeat(np.diff(links.indptr)))
        row, a, b = pairs_by_row(links, links)
        row, a, b = row[a <= b], a[a <= b], b[a <= b]
        target = ordering.place(links.indices[a], links.indices[b])
        return np.stack([target, own[a], own[b], variables[row]])

    # Padding updates a value that only pads the entries, and so stays zero.
    listed = _blocks([updates(*x) for x in rounds], size + np.argmin(is_real))
    return ordering._replace(elimination=Elimination(listed, rows, columns))


def _rounds(
    pattern: sparse.csr_array, max_updates: float
) -> list[tuple[np.ndarray, sparse.csr_array]]:
    """For each round, its variables and a row for each with the neighbours that it then has."""
    size, rng, rounds, spent = pattern.shape[0], np.random.default_rng(0), [], 0.0
    left = np.arange(size)
    while len(left):
        degree = np.diff(pattern.indptr).astype(float)
        rank = degree + rng.random(len(left))
        lowest_nearby = np.minimum.reduceat(rank[pattern.indices], pattern.indptr[:-1])
        is_chosen = (rank == lowest_nearby) & (degree <= 2 * np.quantile(degree, 0.25))
        spent += degree[is_chosen] @ (degree[is_chosen] - 1) / 2
        # Even a clique, which gains no entries, takes the cube of its size over six.
        if spent + len(left) * (np.quantile(degree, 0.25) - 1) ** 2 / 6 > max_updates:
            raise UnsuitedError("factorising the Hessian costs too much", is_final=False)
        links, rest = pattern[is_chosen][:, ~is_chosen], left[~is_chosen]
        in_whole = sparse.csr_array(
            (links.data, rest[links.indices], links.indptr), (links.shape[0], size)
        )
        rounds.append((left[is_chosen], in_whole))
        pattern, left = (pattern[~is_chosen][:, ~is_chosen] + links.T @ links).tocsr(), rest
    return rounds


def _blocks(rounds: list[np.ndarray], padding: int) -> np.ndarray:
    """`(block, k, width)` indices from `(k, n)` ones for each round, with some padding at least."""
    padded = [
        np.pad(x, ((0, 0), (0, -x.shape[1] % BLOCK_WIDTH)), constant_values=padding) for x in rounds
    ]
    whole = np.hstack([*padded, np.full((len(rounds[0]), BLOCK_WIDTH), padding)]).astype(np.uint32)
    return np.ascontiguousarray(whole.reshape(len(whole), -1, BLOCK_WIDTH).swapaxes(0, 1))


def _keys(rows: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
    return np.minimum(rows, columns).astype(np.int64) * size + np.maximum(rows, columns)

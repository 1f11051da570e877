"""The sparse factor under `vmap`, against dense linear algebra."""

import jax
import numpy as np
import pytest

from mcjax.geometry.sparse import SparseFactor
from mcjax.geometry.structure.elimination import order_for_elimination
from mcjax.geometry.structure.pattern import symmetric_pattern

SIZE = 12


def shuffled_band(seed):
    """A tridiagonal matrix with its variables in a random order, its elimination and its values."""
    rng = np.random.default_rng(seed)
    path, matrix = rng.permutation(SIZE), np.diag(rng.uniform(3, 4, SIZE))
    matrix[path[1:], path[:-1]] = matrix[path[:-1], path[1:]] = rng.uniform(-1, 1, SIZE - 1)
    rows, columns = np.triu(matrix).nonzero()
    ordering = order_for_elimination(symmetric_pattern(path[1:], path[:-1], SIZE), np.inf)
    values = np.zeros(ordering.num_values)
    values[ordering.place(rows, columns)] = matrix[rows, columns]
    return matrix, ordering.elimination, values


@pytest.mark.parametrize("shares_pattern", [True, False])
def test_each_chain_solves_with_its_own_matrix(shares_pattern):
    def solve(elimination, values):
        factor = SparseFactor.of(elimination, values, np.zeros((0, SIZE)))
        return factor.push(factor.pull(np.ones(SIZE)))

    first = shuffled_band(0)
    if shares_pattern:
        matrices, values = (np.stack([x, 2 * x]) for x in first[::2])
        solved = jax.vmap(solve, (None, 0))(first[1], values)
    else:
        others = map(shuffled_band, range(1, 20))
        second = next(x for x in others if x[1].updates.shape == first[1].updates.shape)
        matrices, elimination, values = jax.tree.map(lambda *x: np.stack(x), first, second)
        solved = jax.vmap(solve)(elimination, values)
    np.testing.assert_allclose(solved, np.linalg.inv(matrices).sum(2))

"""Data in the containers that people keep them in."""

from decimal import Decimal

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import mcjax
from mcjax import DensityError, constraints
from tests.assertions import assert_chain_mean
from tests.target.inspection.calls import evaluated, sample

X = np.array([[1.0, 0], [2, 3], [0, 6]])
FRAME = pd.DataFrame({"y": X[:, 0], "z": X[:, 1], "label": list("abc")})
SERIES = pd.Series([1, 2, 3, 6])
MATRICES = {
    "tuples": (lambda x: x, ((1.0, 0), (2, 3), (0, 6))),
    "objects": (lambda x: x, np.array([[Decimal(1), 0], [2, 3], [0, 6]])),
    "a sparse matrix": (lambda x: x, sparse.csr_matrix(X)),
    "a sparse array": (lambda x: x["x"], {"x": sparse.coo_array(X)}),
    "columns of a data frame": (lambda x: x[["y", "z"]], FRAME),
    "a method of a data frame": (lambda x: x[["y", "z"]].to_numpy(), FRAME),
    "a method of a masked array": (lambda x: x.filled(0), np.ma.masked_equal(X, 0)),
    "a tuple as a shape": (lambda x: x[0].reshape(x[1] + (2,)), (X.ravel(), (3,))),
    "a method of a sparse matrix": (lambda x: x.toarray(), sparse.csr_matrix(X)),
}


@pytest.mark.parametrize(("matrix", "data"), MATRICES.values(), ids=MATRICES)
def test_a_matrix_however_it_is_kept(matrix, data):
    beta, value = evaluated(lambda beta, data: jnp.negative(matrix(data) @ beta), data)
    np.testing.assert_allclose(value, -X @ beta)


@pytest.mark.slow
@pytest.mark.parametrize("num_chains", [8, 16])
def test_a_regression_on_a_sparse_matrix_and_a_tuple(num_chains):
    y = 1.0, 2.0, 3.0
    result = sample(
        lambda beta, data: -jnp.sum((data["y"] - data["x"] @ beta) ** 2) / 2,
        {"x": sparse.csc_array(X), "y": y},
        np.zeros(2),
        num_chains=num_chains,
    )
    assert_chain_mean(result.draws, np.linalg.solve(np.eye(2) + X.T @ X, X.T @ y))


SPREADS = {
    "std": (lambda y: y.std(), 1),
    "var of a function": (lambda y: (y - y.mean()).var() ** 0.5, 1),
    "after NumPy": (lambda y: np.abs(y).std(), 1),
    "with ddof": (lambda y: y.std(ddof=0), 0),
    "JAX's function": (jnp.std, 0),
    "NumPy's function": (lambda y: np.std(np.abs(y)), 0),
}


@pytest.mark.parametrize(("spread", "ddof"), SPREADS.values(), ids=SPREADS)
def test_the_spread_of_a_series_is_the_one_that_was_written(spread, ddof):
    assert evaluated(lambda _, y: spread(y), SERIES)[1] == pytest.approx(SERIES.std(ddof=ddof))


def test_a_spread_that_only_an_array_could_give_must_state_its_divisor():
    with pytest.raises(DensityError, match=r"calls .std\(\) on data\['y'\].*ddof=1"):
        sample(lambda a, data: a.sum() / jnp.exp(data.y).std(), FRAME)
    beta, value = evaluated(lambda a, x: a / jnp.exp(x.y).std(ddof=1), FRAME)
    np.testing.assert_allclose(value, beta / np.exp(FRAME.y).std())


def test_a_method_that_cannot_be_mixed_with_jax_is_explained():
    with pytest.raises(DensityError, match="filled.*plain array"):
        sample(lambda a, y: jnp.dot(a, y) + y.filled(0), np.ma.masked_equal([1, 2, 3, 4], 1))


def test_a_series_as_init_is_an_array_unless_constraints_name_its_items():
    init = pd.Series({"a": 1.0, "b": 1.0})
    with pytest.raises(DensityError, match=r"by name.*to_dict\(\)"):
        mcjax.sample(lambda p: -p["a"], init, key=0)
    with pytest.raises(DensityError, match=r"by name.*to_dict\(\)"):
        mcjax.sample(lambda p: -p.a, init, key=0)
    with pytest.raises(DensityError, match="ignores the parameter b"):
        mcjax.sample(lambda p: -p["a"], init, key=0, constraints={"a": constraints.positive})

"""Linear algebra gets the cores that the tiles leave, and its own setting back afterwards."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import mcjax
from mcjax._util.threads import limited_blas
from mcjax.engine.execution import executor


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def four_threads():
    jnp.linalg.cholesky(jnp.eye(2))  # loads the library that JAX uses
    with threadpool_limits(4, "blas"):
        if blas_threads() != {4}:
            pytest.skip("the threads of this BLAS cannot be set")
        yield


def test_limits_that_overlap_hold_until_the_last_has_ended():
    first, second = limited_blas(1), limited_blas(2)
    first.__enter__()
    second.__enter__()
    assert blas_threads() == {1}
    first.__exit__(None, None, None)
    assert blas_threads() == {2}
    second.__exit__(None, None, None)
    assert blas_threads() == {4}


def test_a_limit_adds_no_threads_and_ends_with_an_error():
    with limited_blas(8):
        assert blas_threads() == {4}
    with pytest.raises(ZeroDivisionError), limited_blas(1):
        _ = 1 / 0
    assert blas_threads() == {4}


@pytest.mark.filterwarnings("ignore::mcjax.DiagnosisWarning")
@pytest.mark.parametrize(("num_chains", "expected"), [(1, 2), (16, 1)])
def test_tiles_and_linear_algebra_share_the_cores(num_chains, expected, monkeypatch):
    seen = []

    def logdensity(x):
        jax.debug.callback(lambda: seen.append(blas_threads()))
        return -x @ x / 2

    monkeypatch.setattr(executor, "num_cores", lambda: 2)
    call = {"kernel": mcjax.kernels.random_walk(), "num_warmup": 0, "num_draws": 2}
    mcjax.sample(logdensity, np.zeros(2), key=0, num_chains=num_chains, **call)
    assert seen[0] == {expected}
    assert blas_threads() == {4}

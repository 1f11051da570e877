"""Tasks inherit JAX's settings, and limits on BLAS end in whichever threads they were set."""

import jax
import jax.numpy as jnp
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from mcjax._util.threads import ThreadPool, limited_blas, under_global_settings


def has_x64():
    return jax.config.jax_enable_x64


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_each_task_has_the_settings_under_which_it_was_submitted():
    with ThreadPool(1) as pool:
        with jax.enable_x64(False):
            assert not pool.submit(has_x64).result()
            assert list(pool.map(lambda _: has_x64(), range(2))) == [False, False]
        assert pool.submit(has_x64).result()


def test_the_global_settings_can_be_read_past_an_override():
    with jax.enable_x64(False):
        assert under_global_settings(has_x64)


@pytest.fixture
def usual_threads():
    jnp.linalg.cholesky(jnp.eye(2))  # loads the library that JAX uses
    usual = blas_threads()
    if usual <= {1}:
        pytest.skip("BLAS has one thread anyway")
    # The end of this block frees OpenBLAS from any claim that this thread has on its limit.
    with threadpool_limits(None):
        pass
    return usual


def test_limits_that_overlap_in_two_living_threads_both_end(usual_threads):
    first, second = limited_blas(1), limited_blas(1)
    with ThreadPool(1) as one, ThreadPool(1) as other:
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        one.submit(first.__exit__, None, None, None).result()
        assert blas_threads() == {1}
        other.submit(second.__exit__, None, None, None).result()
        assert blas_threads() == usual_threads


def test_a_limit_that_has_ended_leaves_other_threads_free_to_set_theirs(usual_threads):
    with ThreadPool(1) as pool:
        pool.submit(limited_blas(1)(blas_threads)).result()
        with threadpool_limits(1, "blas"):
            assert blas_threads() == {1}

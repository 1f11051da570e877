import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from mcjax import kernels
from mcjax.engine.call import Call

MEANS = np.array([-1.0, 0.5, 2.0])


def read(mean_of, kernel):
    def logdensity(p, means):
        return -0.1 * p["k"] - (p["x"] - mean_of(means, p["k"])) ** 2 / 2

    return Call.read(logdensity, {"k": np.int32(1), "x": 0.0}, 0, data=MEANS, kernel=kernel)


def between(lower, upper):
    return kernels.with_discrete({"k": (lower, upper)})


@pytest.mark.parametrize(
    ("mean_of", "kernel"),
    [
        (lambda means, k: means[k], between(1, 3)),
        (lambda means, k: jnp.take(means, k + 1), between(0, 2)),
        (
            lambda means, k: means[k],
            kernels.gibbs({"k": kernels.enumeration([1, 2, 3]), "x": kernels.hmc()}),
        ),
    ],
)
def test_a_value_beyond_the_end_of_an_array_is_refused(mean_of, kernel):
    with pytest.raises(mcjax.DensityError, match=r"k can be [23], .* an axis of size 3"):
        read(mean_of, kernel)


@pytest.mark.parametrize(
    "mean_of",
    [
        lambda means, k: means[k - 1],
        lambda means, k: jnp.where(k < 3, means[k], 0),
        lambda means, k: means.at[k].get(mode="clip"),
    ],
    ids=["shifted", "masked", "clipped"],
)
def test_an_index_that_does_no_harm_is_allowed(mean_of):
    assert read(mean_of, between(1, 3)).model.layout.size == 2


def test_a_count_with_no_bound_gets_a_warning():
    with pytest.warns(mcjax.DiagnosisWarning, match="k has no bound, .* size 3"):
        read(lambda means, k: means[k], between(0, None))

"""Once a result is dropped, no cache of mcjax's or of JAX's keeps its data."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax

SIZE = 10_007


def plain(x, y):
    return -((x - y[:5].sum()) ** 2) / 2


def with_numpy(x, y):
    return plain(x, jnp.asarray(np.log(y)))


MODELS = {
    "inputs": plain,
    "constants": with_numpy,
    "a black box": mcjax.black_box(plain, lambda x, y: y[:5].sum() - x),
}


def count_arrays():
    """The collector does not list arrays, but it lists what holds them."""
    gc.collect()
    held = [x for x in gc.get_referents(*gc.get_objects()) if issubclass(type(x), np.ndarray)]
    return len({id(x) for x in held + jax.live_arrays() if x.size == SIZE})


@pytest.mark.slow_cases("*", but=["constants"])
@pytest.mark.parametrize("logdensity", MODELS.values(), ids=MODELS)
@pytest.mark.filterwarnings("ignore::mcjax.DiagnosisWarning")
def test_the_data_go_with_the_result(logdensity):
    before = count_arrays()
    options = {"key": 0, "num_warmup": 20, "num_draws": 20}
    result = mcjax.sample(logdensity, 0.0, data=np.linspace(1, 2, SIZE), **options)
    assert count_arrays() > before
    del result
    assert count_arrays() == before

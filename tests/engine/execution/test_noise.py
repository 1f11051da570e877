import jax
import numpy as np
import pytest
from scipy import stats

from mcjax.engine.execution import noise
from mcjax.kernels.noise import NoiseShape
from tests.assertions import FALSE_ALARM, assert_mean

SOURCE = noise.NoiseSource(
    (0, 1), noise.NoiseFormat(NoiseShape(33, 3, 2), np.dtype(float), 127, 256, False)
)


def assert_laws_and_independence(made, other_tile):
    normal = np.asarray(made.normal, float)
    assert stats.kstest(normal.ravel(), "norm").pvalue > FALSE_ALARM
    assert stats.kstest(made.uniform.ravel(), "uniform").pvalue > FALSE_ALARM
    assert_mean(abs(normal.ravel()) > 3.5, 2 * stats.norm.sf(3.5))
    # Both generators make their numbers in pairs, half a row apart.
    squares = normal.reshape(256, -1) ** 2 - 1
    assert_mean((squares[:, :2095] * squares[:, 2096:]).ravel(), 0)
    assert_mean((normal * other_tile.normal).ravel(), 0)


def test_host_noise_has_its_laws_and_is_independent():
    assert_laws_and_independence(SOURCE.make(0, 0, 256), SOURCE.make(1, 0, 256))


def test_noise_does_not_depend_on_where_a_chunk_begins():
    wholes = SOURCE.make(3, 0, 256)[:3]
    for first in (100, 109, 219, 220, 5, 124, 125):  # within and past what is made in advance
        for whole, part in zip(wholes, SOURCE.make(3, first, 9)[:3], strict=True):
            assert part.shape == whole.shape
            np.testing.assert_array_equal(whole[first : first + 9], part[:9])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_extreme_words_give_finite_logs(dtype):
    words = np.array([[0, 2**32 - 1, 0, 2**32 - 1]], np.uint32)
    uniform = noise._uniform(words, np.dtype(dtype))
    assert uniform.dtype == dtype
    assert ((uniform > 0) & (uniform < 1)).all()
    assert np.isfinite(noise._normal(words)).all()


def test_philox_gives_its_published_answers():
    counters = np.array([0, 2**64 - 1, 0x85A308D3_243F6A88], np.uint64)
    keys = np.array([0, 2**32 - 1, 0x13198A2E], np.uint64)
    answers = [0x6CD10DF2_FF1DAE59, 0xAB4FD7AD_2C3F628B, 0xF62A4C12_DD7CE038]
    assert noise.philox(keys, counters).tolist() == answers


def test_compiled_noise_has_its_laws_wherever_a_chunk_begins():
    generate = jax.jit(SOURCE.format.generate)
    made, later, other = (generate(*SOURCE.counters(*x)) for x in [(0, 0), (0, 100), (1, 0)])
    assert_laws_and_independence(made, other)
    for whole, part in zip(made[:3], later[:3], strict=True):
        np.testing.assert_array_equal(whole[100:], part[:156])

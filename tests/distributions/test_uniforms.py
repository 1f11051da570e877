import jax
import numpy as np
from jax.extend.random import threefry_2x32
from scipy import stats

from mcjax.distributions.transforms import MIN_PAIRED, normal_draws, sin_pi, standard_normal
from mcjax.distributions.uniforms import Uniforms, draw_uniforms, splitmix, threefry
from tests.assertions import FALSE_ALARM


def test_the_cipher_is_jaxs_own():
    key, counter = np.uint32([0x13198A2E, 0x03707344]), np.arange(64, dtype=np.uint32) * 12345677
    ours = jax.jit(threefry)(key, counter[:32], counter[32:])
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(key, counter))


def test_splitmix_gives_its_reference_outputs():
    expected = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert jax.jit(splitmix)(np.uint64(1234567), np.arange(3)).tolist() == expected


def test_the_sine_is_right_to_rounding():
    x = np.append(np.linspace(-0.5, 0.5, 1001), 1e-20)
    np.testing.assert_allclose(sin_pi(x), np.sin(np.pi * x), rtol=1e-15)


def test_numbered_arrays_are_uniform_and_independent_for_any_kind_of_key():
    for key in jax.random.key(0), jax.random.key(0, impl="rbg"):
        first, second = (draw_uniforms(key, (10**5,), number).below for number in (0, 1))
        counts, *_ = np.histogram2d(first, second, 20, [(0, 1), (0, 1)])
        assert stats.chisquare(counts.ravel()).pvalue > FALSE_ALARM


def test_normals_that_share_a_logarithm_are_independent():
    halves = stats.norm.cdf(normal_draws(jax.random.key(0), (2, MIN_PAIRED)))
    counts, *_ = np.histogram2d(*halves, 40, [(0, 1), (0, 1)])
    assert stats.chisquare(counts.ravel()).pvalue > FALSE_ALARM


def test_float32_reaches_equally_far_into_both_tails_and_never_their_ends(float32):
    ends = Uniforms.from_words(np.uint32([0, 2**32 - 1]))
    assert np.all((np.array(ends) > 0) & (np.array(ends) < 1))
    reach = stats.norm.isf(2.0**-33)
    np.testing.assert_allclose(jax.jit(standard_normal)(ends), [-reach, reach], rtol=1e-5)

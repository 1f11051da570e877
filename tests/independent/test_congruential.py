import numpy as np
import pytest

from mcjax import ArgumentError, linear_congruential


def test_the_minimal_standard_generator_gives_its_published_values():
    states, uniforms = linear_congruential(1, 10_000)
    assert states[[0, 1, 2, -1]].tolist() == [16807, 282475249, 1622650073, 1043618065]
    np.testing.assert_array_equal(uniforms, states / (2**31 - 1))


def test_an_equal_start_repeats_the_stream():
    states = linear_congruential(3, 32, multiplier=5, increment=1, modulus=16).states
    assert sorted(states[:16]) == list(range(16))
    np.testing.assert_array_equal(states[:16], states[16:])


def test_a_stream_of_zeros_is_refused():
    with pytest.raises(ArgumentError, match="both 0"):
        linear_congruential(0, 5)

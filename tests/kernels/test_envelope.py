import math

import jax
import numpy as np
import pytest

from mcjax.kernels.envelope import Envelope, Knots


@jax.jit
def envelope_at(x, height, slope, points):
    envelope = Envelope.over(Knots.of(x, height, slope, (-np.inf, np.inf), 8))
    return envelope, jax.vmap(envelope.at)(points)


POINTS = np.linspace(-6, 6, 1001)


@pytest.mark.parametrize(("middle", "acceptance"), [(-np.inf, 0.760173), (0.0, 0.835543)])
def test_tangents_to_a_normal_give_the_textbook_acceptance(middle, acceptance):
    x = np.array([-1.0, 0.0, 1.0])
    envelope, heights = envelope_at(x, np.array([-0.5, middle, -0.5]), -x, POINTS)
    assert math.sqrt(2 * math.pi) / math.exp(envelope.log_mass) == pytest.approx(acceptance, 1e-5)
    assert np.all(np.asarray(heights) >= -(POINTS**2) / 2 - 1e-12)


def test_chords_cover_a_concave_density_and_expose_a_dip():
    x = np.array([-2.0, -0.3, 0.1, 1.0, 2.5])
    envelope, heights = envelope_at(x, -(x**2) / 2, None, POINTS)
    assert envelope.is_concave
    assert np.all(np.asarray(heights) >= -(POINTS**2) / 2 - 1e-12)
    assert not envelope_at(x, np.array([-2.0, 0, -1, 0, -2]), None, POINTS)[0].is_concave

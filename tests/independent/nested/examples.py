"""One small posterior that most tests share, so that its programs are compiled once."""

import jax.numpy as jnp
import numpy as np
from scipy import stats

from mcjax import nested_sample
from mcjax.distributions import normal

MEANS, WIDTHS, WEIGHTS = np.array([[-2, 0], [3, 1]]), np.array([0.3, 0.1]), np.array([0.8, 0.2])
PRIOR = normal(np.zeros(2), 3)
MASSES = WEIGHTS * stats.norm.pdf(MEANS, 0, np.hypot(WIDTHS, 3)[:, None]).prod(1)
LOG_EVIDENCE, SHARES = np.log(MASSES.sum()), MASSES / MASSES.sum()


def two_modes(x, data):
    squares = ((x - MEANS) ** 2).sum(1) / WIDTHS**2
    terms = np.log(WEIGHTS / (2 * np.pi * WIDTHS**2)) - squares / 2
    return jnp.logaddexp(terms[0], terms[1]) + data["offset"]


def run(key=0, offset=0.0, **options):
    options = {"num_particles": 256, "data": {"offset": offset}} | options
    return nested_sample(two_modes, PRIOR, key=key, **options)

"""Targets with known answers, which several methods are tried on."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm
from scipy import stats


class NormalMixture:
    def __init__(self, weights, means, scales):
        self.weights, self.means, self.scales = map(np.array, (weights, means, scales))

    def logdensity(self, x):
        terms = -(((x - self.means) / self.scales) ** 2) / 2 + np.log(self.weights / self.scales)
        return jax.nn.logsumexp(terms)

    def cdf(self, x):
        return stats.norm.cdf(np.asarray(x)[..., None], self.means, self.scales) @ self.weights

    def sf(self, x):
        return 1 - self.cdf(x)


THREE_NORMALS = NormalMixture([0.2, 0.5, 0.3], [-5.0, 0.0, 3.0], [2.0, 1.0, 0.5])


def oscillate(mass, damping, stiffness, forces, step=0.01):
    """The displacements and accelerations of an oscillator, with each force held for a step."""
    rates = jnp.array([[0, 1, 0], [-stiffness / mass, -damping / mass, 1 / mass], [0, 0, 0]])
    advance = expm(step * rates)

    def move(state, force):
        x, v = state
        moved = tuple(row[0] * x + row[1] * v + row[2] * force for row in advance[:2])
        return moved, (x, (force - damping * v - stiffness * x) / mass)

    return jax.lax.scan(move, (0.0, 0.0), forces)[1]

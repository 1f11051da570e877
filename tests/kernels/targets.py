"""Targets with exact draws, which differ only in arrays so that one program serves them all.

A position has shape (2, 2): two independent rows, each a dependent, exchangeable pair.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from mcjax import kernels
from mcjax.geometry.metric import Diagonal
from mcjax.kernels.schedule import Schedule


class Pairs(NamedTuple):
    """A normal pair bent by a skew; or Dirichlet(1, 1, 3), with `outside` beyond its walls."""

    skew: float = 0.0
    rho: float = 0.0
    bounded: bool = False
    outside: float = -np.inf

    @property
    def breadth(self):
        return jnp.where(self.bounded, 0.25, 1.0 + self.skew)

    def bend(self, z, xp=jnp):
        return z * xp.cosh(self.skew) + xp.sqrt(1 + z**2) * xp.sinh(self.skew)

    def unbend(self, x, xp=jnp):
        return x * xp.cosh(self.skew) - xp.sqrt(1 + x**2) * xp.sinh(self.skew)

    def of_pair(self, a, b, xp=jnp):
        y, z = self.unbend(a, xp), self.unbend(b, xp)
        normal = -(y**2 + z**2 - 2 * self.rho * y * z) / (2 - 2 * self.rho**2)
        jacobian = xp.log((1 + y**2) * (1 + z**2) / ((1 + a**2) * (1 + b**2))) / 2
        inside = (a > 0) & (b > 0) & (a + b < 1)
        walled = xp.where(inside, 2 * xp.log(xp.where(inside, 1 - a - b, 1)), self.outside)
        return xp.where(self.bounded, walled, normal + jacobian)

    def __call__(self, x):
        return self.of_pair(x[:, 0], x[:, 1]).sum().astype(x.dtype)

    def conditional(self, key, other):
        z = jax.random.normal(key, other.shape, other.dtype)
        smooth = self.bend(self.rho * self.unbend(other) + (1 - self.rho**2) ** 0.5 * z)
        walled = (1 - other) * (1 - (jax.lax.erfc(z / 2**0.5) / 2) ** (1 / 3))
        return jnp.where(self.bounded, walled, smooth)

    def draws(self, rng, count):
        if self.bounded:
            return rng.dirichlet([1, 1, 3], (count, 2))[..., :2]
        z = rng.multivariate_normal([0, 0], [[1, self.rho], [self.rho, 1]], (count, 2))
        return self.bend(z, np)

    def heated_draws(self, rng, count, temperature):
        """Draws of the target to the power 1 / temperature, by rejection if it is skewed."""
        if self.bounded:
            return rng.dirichlet([1, 1, 1 + 2 / temperature], (count, 2))[..., :2]
        wide = temperature * np.array([[1, self.rho], [self.rho, 1]])
        z = rng.multivariate_normal([0, 0], wide, 10 * count)
        slope = np.cosh(self.skew) + z / np.sqrt(1 + z**2) * np.sinh(self.skew)
        chance = (slope / np.exp(self.skew)).prod(1) ** (1 - 1 / temperature)
        return self.bend(z[rng.random(len(z)) < chance][: 2 * count].reshape(count, 2, 2), np)

    def scores(self, x):
        """Functions of positions whose means are zero under the target."""
        a, b = x[..., 0], x[..., 1]
        if self.bounded:
            tails = np.clip([(1 - a) ** 4, (1 - b / (1 - a)) ** 3], 1e-15, 1 - 1e-15)
            y, z = stats.norm.ppf(tails)
        else:
            y = self.unbend(a, np)
            z = (self.unbend(b, np) - self.rho * y) / np.sqrt(1 - self.rho**2)
        within = [y, z, y**2 - 1, z**2 - 1, y * z, y**3, z**3, (y * z) ** 2 - 1]
        across = [y.prod(1), z.prod(1), (y**2 - 1).prod(1), (z**2 - 1).prod(1)]
        return np.stack([*(score.mean(1) for score in within), *across], axis=1)


CONTINUOUS = {
    "skewed": Pairs(skew=0.7, rho=0.3),
    "correlated": Pairs(rho=0.9),
    "bounded": Pairs(bounded=True),
    "nan-outside": Pairs(bounded=True, outside=np.nan),
    "inf-outside": Pairs(bounded=True, outside=np.inf),
}

TABLE = np.array([[0.30, 0.05, 0.10], [0.05, 0.0, 0.15], [0.10, 0.15, 0.10]])


class Table(NamedTuple):
    """Pairs of integers from 0 to 2, of which one pair is impossible."""

    @property
    def logs(self):
        # JAX remembers the dtype that it first gave an array, and some tests switch float64 off.
        return jnp.log(TABLE.copy())

    def __call__(self, x):
        inside = ((x >= 0) & (x < 3)).all()
        return jnp.where(inside, self.logs[x[:, 0], x[:, 1]].sum(), -jnp.inf)

    def conditional(self, key, other):
        return jax.random.categorical(key, self.logs[other])

    def draws(self, rng, count):
        return self.heated_draws(rng, count, 1.0)

    def heated_draws(self, rng, count, temperature):
        weights = TABLE.ravel() ** (1 / temperature)
        cells = rng.choice(9, (count, 2), p=weights / weights.sum())
        return np.stack(divmod(cells, 3), axis=-1).astype(np.int32)

    def scores(self, x):
        hits = (3 * x[..., 0] + x[..., 1])[..., None] == np.arange(9)
        centred = (hits - TABLE.ravel())[..., TABLE.ravel() > 0]
        return np.concatenate([centred.mean(1), centred.prod(1)], axis=1)


def normal_moments_after(size, **schedule):
    """Statistics of mean zero, after HMC with such a schedule moves draws of a standard normal."""
    kernel, count = kernels.hmc(), 20_000
    extra = Schedule.constant(3, float)._replace(curvature=1.0, **schedule)
    tuning = jax.tree.map(jnp.asarray, kernels.Tuning(0.5, Diagonal(np.ones(size)), extra))

    def normal(x):
        return -x @ x / 2

    def move(key, position):
        def step(state, key):
            return kernel.step(key, normal, state, tuning)[0], None

        last, _ = jax.lax.scan(step, kernel.init(normal, position), jax.random.split(key, 6))
        return last.position

    exact = np.random.default_rng(2).normal(size=(count, size))
    moved = jax.jit(jax.vmap(move))(jax.random.split(jax.random.key(0), count), exact)
    assert np.mean(moved != exact) > 0.8
    return np.column_stack([moved, moved**2 - 1])

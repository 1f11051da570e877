"""The kernel for a model with discrete latent variables: Gibbs updates of them, and HMC."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from mcjax.errors import ArgumentError
from mcjax.kernels.base import Kernel
from mcjax.kernels.discrete_sites import DiscreteSites
from mcjax.kernels.gibbs import Gibbs
from mcjax.kernels.hmc import hmc
from mcjax.kernels.noise import Noise, NoiseShape
from mcjax.kernels.tuners.base import Tuner
from mcjax.kernels.user_functions import is_python_ints
from mcjax.state import Info, State, Tuning
from mcjax.target.density import Density
from mcjax.target.layout import Layout, Leaf

# The least and the greatest value of each element of a leaf. None is no bound.
Support = tuple[Any, Any]


@dataclass(frozen=True, eq=False)
class WithDiscrete(Kernel):
    """See `with_discrete`. It is a Gibbs sampler whose blocks are read from the layout."""

    supports: dict[str, Support]

    moves_integers = True

    def transition(
        self, noise: Noise, density: Density, state: State, tuning: Tuning
    ) -> tuple[State, Info]:
        return self._gibbs(density.layout).transition(noise, density, state, tuning)

    def noise_shape(self, layout: Layout) -> NoiseShape:
        return self._gibbs(layout).noise_shape(layout)

    def initial_tuning(self, layout: Layout) -> Tuning:
        return self._gibbs(layout).initial_tuning(layout)

    def make_tuner(self, layout: Layout, state: State) -> Tuner:
        return self._gibbs(layout).make_tuner(layout, state)

    def _draws_exactly(self, layout: Layout) -> np.ndarray:
        return self._gibbs(layout)._draws_exactly(layout)

    def _read_position(self, position: Any, data: Any) -> Any:
        if not (isinstance(position, dict) and position.keys() >= self.supports.keys()):
            raise ArgumentError(f"init must be a dict that has the integers {[*self.supports]}.")
        plain = [name for name in self.supports if is_python_ints(position[name])]
        return position | {name: np.asarray(position[name]) for name in plain}

    def _gibbs(self, layout: Layout) -> Gibbs:
        """The integers move first, as all chains start from the same ones."""
        integers = [leaf for leaf in layout.leaves if leaf.name in self.supports]
        bounds = np.hstack([_bounds(x, self.supports[x.name], layout.dtype) for x in integers])
        names: list[Any] = [tuple(leaf.name for leaf in integers)]
        kernels: list[Kernel] = [DiscreteSites(*bounds)]
        if rest := tuple(x.name for x in layout.leaves if x.name not in self.supports):
            names, kernels = [*names, rest], [*kernels, hmc()]
        labels = ("discrete", "continuous")[: len(names)]
        return Gibbs(tuple(names), tuple(kernels), "systematic", _labels=labels)


def _bounds(leaf: Leaf, support: Support, flat_dtype: np.dtype) -> np.ndarray:
    """Two rows of finite bounds, which the leaf's type can hold."""
    if not leaf.is_discrete:
        raise ArgumentError(
            f"init has floats for {leaf.name}, which is discrete. Start it from integers."
        )
    least, most = (
        (0, 1) if leaf.dtype == bool else (np.iinfo(leaf.dtype).min, np.iinfo(leaf.dtype).max)
    )
    # This is a little past the last exact integer, so that the diagnosis sees a count beyond it.
    limit = 2 ** (jnp.finfo(flat_dtype).nmant + 3)
    least, most = max(least, -limit), min(most, limit)
    given = (end if x is None else x for x, end in zip(support, (least, most), strict=True))
    rows = [np.broadcast_to(np.asarray(x, float), leaf.shape).ravel() for x in given]
    return np.clip(rows, least, most).astype(flat_dtype)


def with_discrete(supports: Mapping[str, Support]) -> Kernel:
    """Gibbs updates of the integer leaves of a dict position, around tuned HMC for the others.

    It needs only the joint density, from whose trace it finds which sites can move together.

    Args:
        supports: for the name of each integer leaf, `(lower, upper)`. They are inclusive, and are
            numbers, arrays that broadcast to the leaf, or None for no bound. The density is
            evaluated only between them, and must be -inf at any value there that is impossible.
    """
    return WithDiscrete(dict(supports))

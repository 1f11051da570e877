"""Move many conditionally independent sites at once, each with its own accept step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcjax._util.arguments import require_callable
from mcjax.errors import ArgumentError
from mcjax.geometry.metric import Diagonal
from mcjax.kernels.base import Kernel, Values
from mcjax.kernels.block import Conditional, Derived, part_of, whole_position
from mcjax.kernels.exact import Exact
from mcjax.kernels.gibbs import Gibbs
from mcjax.kernels.inner import map_copies, pool, repeated_noise, require_kernel, start_afresh
from mcjax.kernels.noise import Noise, NoiseShape
from mcjax.kernels.overrelaxation import Adler
from mcjax.kernels.user_functions import call, keep_integers
from mcjax.state import Info, State, Tuning
from mcjax.target.data import is_number_list
from mcjax.target.density import Density
from mcjax.target.layout import Layout, Leaf
from mcjax.target.user_code import scalar_function

# Sums of log-densities that should be equal may differ by this many roundings of their terms.
ROUNDINGS = 100


@dataclass(frozen=True, eq=False)
class Sitewise(Kernel):
    """See `sitewise`.

    Its `Tuning` is the inner kernel's, but a fitted metric is one diagonal over all the sites.
    """

    kernel: Kernel
    site_logdensity: Callable[..., Any] | None
    moves_integers: bool = False
    target_acceptance: float | None = None
    fits_metric: bool = False
    _restates_target: bool = False

    def transition(
        self, noise: Noise, density: Density, state: State, tuning: Tuning
    ) -> tuple[State, Info]:
        layout, coordinates = sites(density.layout)

        def move(noise: Noise, index: Array, own: Array, position: Array, metric: Any) -> Any:
            site = self._density(density, layout, state.position, index, own)
            start = start_afresh(self.kernel, site, position)
            own_tuning = tuning if metric is None else tuning._replace(metric=metric)
            return start.logdensity, *self.kernel.transition(noise, site, start, own_tuning)

        metrics = Diagonal(tuning.metric.scale[coordinates]) if self.fits_metric else None
        inputs = _indices(density), coordinates, state.position[coordinates], metrics
        before, moved, info = map_copies(move, noise, len(coordinates), *inputs)
        order = np.argsort(coordinates, axis=None)
        position = moved.position.ravel()[order]
        logdensity = density(position)

        gain = (moved.logdensity - before).sum()
        consistent = adds_up(gain, state.logdensity, logdensity, abs(before).sum())
        pooled = pool([info, {"inconsistent": ~consistent | ~jnp.isfinite(logdensity)}])
        if "n_steps" in info:  # the sites are evaluated together
            pooled["n_steps"] = info["n_steps"].max()
        if self.kernel.uses_gradient:
            pooled["_gradient"] = moved.gradient.ravel()[order]
        new, valid = State(position, logdensity), jnp.isfinite(logdensity)
        return jax.tree.map(lambda a, b: jnp.where(valid, a, b), new, state), pooled

    def noise_shape(self, layout: Layout) -> NoiseShape:
        site, coordinates = sites(layout)
        return repeated_noise(self.kernel.noise_shape(site), len(coordinates))

    def initial_tuning(self, layout: Layout) -> Tuning:
        tuning = self.kernel.initial_tuning(sites(layout)[0])
        if self.fits_metric:
            return tuning._replace(metric=Diagonal(np.ones(layout.size, layout.dtype)))
        return tuning

    def acceptance_goal(self, layout: Layout) -> float | None:
        return self.kernel.acceptance_goal(sites(layout)[0])

    def _density(
        self, density: Density, layout: Layout, flat: Array, index: Array, own: Array
    ) -> Density:
        """The density of the site at `index`, whose coordinates in `flat` are `own`."""
        function, data = self.site_logdensity, density.data
        if function is None:
            return Derived.of(lambda site: density(flat.at[own].set(site)), layout, data)
        position = whole_position(density, flat)

        def logdensity(value: Any) -> Any:
            return call("site_logdensity", function, value, index, position, data=data)

        return Density(scalar_function("site_logdensity", logdensity), layout, data)

    def _draws_exactly(self, layout: Layout) -> np.ndarray:
        return np.full(layout.size, self.kernel._draws_exactly(sites(layout)[0]).all())

    def _supports(self, layout: Layout) -> list[Values | None]:
        site, coordinates = sites(layout)
        own = self.kernel._supports(site)
        return [own[place % len(own)] for place in np.argsort(coordinates, axis=None)]

    def _read_position(self, position: Any, data: Any) -> Any:
        def first(leaf: Any) -> Any:
            return leaf[0] if np.ndim(leaf) and len(leaf) else leaf

        site = jax.tree.map(first, position, is_leaf=is_number_list)
        return keep_integers(position, self.kernel._read_position(site, data))


def adds_up(gain: Array, before: Array, after: Array, magnitude: Array) -> Array:
    """Whether the sites' gains add up to the joint density's, as those of independent sites do.

    `magnitude` is the sum of the sizes of the terms from which `gain` was found.
    """
    eps = float(jnp.finfo(gain.dtype).eps)
    rounding = ROUNDINGS * eps * (magnitude + abs(after) + abs(before))
    return abs(gain - (after - before)) <= eps**0.5 + rounding


def sites(layout: Layout) -> tuple[Layout, np.ndarray]:
    """The layout of one site, and a row of flat coordinates for each site."""
    shapes = {leaf.name: leaf.shape for leaf in layout.leaves}
    if len(counts := {shape[:1] for shape in shapes.values()}) > 1 or counts & {(), (0,)}:
        raise ArgumentError(
            f"sitewise takes the first axis as the sites, but the shapes are {shapes}. "
            "Give it arrays with one first axis, and put the rest in other Gibbs blocks."
        )
    leaves: list[Leaf] = []
    for leaf in layout.leaves:
        leaves.append(part_of(leaf, (0,), start=leaves[-1].stop if leaves else 0))
    rows = [x.free(np.arange(layout.size)).reshape(x.shape[0], -1) for x in layout.leaves]
    return Layout(layout.tree, tuple(leaves), layout.dtype), np.hstack(rows).astype(np.int32)


def _indices(density: Density) -> np.ndarray:
    """Where the sites are in the whole array: 1, 3, 5, ... for the block "x[1::2]"."""
    if isinstance(density, Conditional):
        number, index = density.block.sources[0]
        shape = density.joint.layout.leaves[number].shape
        for axis, item in enumerate(index):
            if isinstance(item, slice):
                return np.arange(shape[axis], dtype=np.int32)[item]
    return np.arange(density.layout.leaves[0].shape[0], dtype=np.int32)


def sitewise(kernel: Kernel, site_logdensity: Callable[..., Any] | None = None) -> Kernel:
    """Runs `kernel` on every site of a Gibbs block at once. The first axis counts the sites.

    The sites must be independent given the rest of the position, as the even states of a
    time series are given the odd. Each move is checked against the joint density, and
    reports "inconsistent", which fails the diagnosis, if they are not.

    Args:
        kernel: moves one site.
        site_logdensity: `site_logdensity(value, index, position[, data])` gives the terms of
            the joint log-density that involve site `index` of the whole array, were it at
            `value`. Left out, the whole joint density is evaluated for each site.
    """
    require_kernel("kernel", kernel)
    if isinstance(kernel, Gibbs | Sitewise | Exact | Adler):
        raise ArgumentError(
            "kernel is a Gibbs sampler or one of its updates, but sitewise needs a kernel for one "
            "site, such as random_walk(). Put sitewise inside gibbs, once for each block."
        )
    if site_logdensity is not None:
        require_callable("site_logdensity", site_logdensity)
    restates = site_logdensity is not None or kernel._restates_target
    traits = kernel.moves_integers, kernel.target_acceptance, kernel.fits_metric, restates
    return Sitewise(kernel, site_logdensity, *traits)

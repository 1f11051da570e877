"""Gibbs sampling: update one block of the position at a time (Geman and Geman 1984)."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcjax.errors import ArgumentError
from mcjax.kernels.base import Kernel, Values
from mcjax.kernels.block import Block, Names, label
from mcjax.kernels.exact import Exact
from mcjax.kernels.inner import (
    pool,
    prefixed,
    require_kernel,
    split_noise,
    start_afresh,
    total_noise,
)
from mcjax.kernels.noise import SEED_SIZE, Noise, NoiseShape, uniform_at
from mcjax.kernels.tuners.base import Tuner
from mcjax.kernels.tuners.composite import GibbsTuner
from mcjax.kernels.user_functions import as_array, is_python_ints, keep_integers
from mcjax.state import Info, State, Tuning
from mcjax.target.data import is_number_list
from mcjax.target.density import Density
from mcjax.target.layout import Layout

SCANS = ("systematic", "random", "permutation")

Update = Kernel | Callable[..., Any]
Move = Callable[[State], tuple[State, Info]]


@dataclass(frozen=True, eq=False)
class Gibbs(Kernel):
    """See `gibbs`. Its `Tuning.extra` is a tuple of the blocks' own."""

    names: tuple[Names, ...]
    kernels: tuple[Kernel, ...]
    scan: str
    _restates_target: bool = False
    _labels: tuple[str, ...] = ()

    moves_integers = True

    @property
    def is_plain_arithmetic(self) -> bool:  # type: ignore[override]
        return self.scan == "systematic" and all(isinstance(x, Exact) for x in self.kernels)

    def transition(
        self, noise: Noise, density: Density, state: State, tuning: Tuning
    ) -> tuple[State, Info]:
        blocks = self.blocks(density.layout)
        *noises, own = split_noise(noise, self._noise_shapes(blocks))
        parts = zip(blocks, self.kernels, noises, tuning.extra, strict=True)
        moves = [functools.partial(_update, density, *part) for part in parts]
        if self.scan == "systematic":
            infos = []
            for move in moves:
                state, info = move(state)
                infos.append(info)
        else:
            order = jnp.argsort(uniform_at(own.shared, np.arange(len(moves))))
            state, infos = _in_order(moves, order[:1] if self.scan == "random" else order, state)
        info = pool(infos)
        if self.scan == "random":
            rates = [x["acceptance_rate"] for x in infos if "acceptance_rate" in x]
            info |= {"block": order[0].astype(np.int32)}
            info |= {"acceptance_rate": jnp.stack(rates).sum()} if rates else {}
        for prefix, kernel, own_info in zip(self.labels, self.kernels, infos, strict=True):
            if not isinstance(kernel, Exact):
                info |= {prefixed(prefix, name): value for name, value in own_info.items()}
        return state, info

    def noise_shape(self, layout: Layout) -> NoiseShape:
        return total_noise(self._noise_shapes(self.blocks(layout)))

    def initial_tuning(self, layout: Layout) -> Tuning:
        pairs = zip(self.kernels, self.blocks(layout), strict=True)
        inner = tuple(kernel.initial_tuning(block.layout) for kernel, block in pairs)
        return super().initial_tuning(layout)._replace(extra=inner)

    def make_tuner(self, layout: Layout, state: State) -> Tuner:
        blocks = self.blocks(layout)
        parts = [
            kernel.make_tuner(x.layout, State(state.position[:, x.coordinates], state.logdensity))
            for kernel, x in zip(self.kernels, blocks, strict=True)
        ]
        coordinates = [block.coordinates for block in blocks]
        return GibbsTuner.for_kernel(
            self, layout, state, parts=parts, labels=self.labels, coordinates=coordinates
        )

    def blocks(self, layout: Layout) -> list[Block]:
        """The blocks, checked to cover the position and to suit their kernels."""
        blocks = [Block.named(names, layout) for names in self.names]
        covered = np.concatenate([block.coordinates for block in blocks])
        if len(missed := np.setdiff1d(np.arange(layout.size), covered)):
            raise ArgumentError(
                f"No block updates {layout.names()[missed[0]]}, so it would never move. Add it "
                "to blocks, or take it out of the position if it is a constant."
            )
        for kernel, block in zip(self.kernels, blocks, strict=True):
            kernel._check_types(block.layout)
        return blocks

    @property
    def labels(self) -> list[str]:
        """A distinct name for each block."""
        plain = self._labels or [label(names) for names in self.names]
        return [f"{x}#{i}" if x in plain[:i] else x for i, x in enumerate(plain)]

    def _noise_shapes(self, blocks: list[Block]) -> list[NoiseShape]:
        pairs = zip(self.kernels, blocks, strict=True)
        own = NoiseShape(shared=0 if self.scan == "systematic" else SEED_SIZE)
        return [*(kernel.noise_shape(block.layout) for kernel, block in pairs), own]

    def _draws_exactly(self, layout: Layout) -> np.ndarray:
        exact = np.zeros(layout.size, bool)
        for kernel, block in zip(self.kernels, self.blocks(layout), strict=True):
            exact[block.coordinates] |= kernel._draws_exactly(block.layout)
        return exact

    def _supports(self, layout: Layout) -> list[Values | None]:
        supports: list[Values | None] = [None] * layout.size
        updates = np.zeros(layout.size, int)
        for kernel, block in zip(self.kernels, self.blocks(layout), strict=True):
            updates[block.coordinates] += 1
            for index, own in zip(block.coordinates, kernel._supports(block.layout), strict=True):
                supports[index] = own if updates[index] == 1 else None
        return supports

    def _fixed_proposals(self, layout: Layout) -> list[Callable[[Array], Array]]:
        blocks = self.blocks(layout)
        updates = np.bincount(np.concatenate([block.coordinates for block in blocks]))
        return [
            functools.partial(lambda f, block, flat: f(block.get(flat)), log_proposal, block)
            for kernel, block in zip(self.kernels, blocks, strict=True)
            if (updates[block.coordinates] == 1).all()  # no other update makes up for this one
            for log_proposal in kernel._fixed_proposals(block.layout)
        ]

    def _read_position(self, position: Any, data: Any) -> Any:
        leaves, tree = jax.tree.flatten(position, is_leaf=is_number_list)
        if not any(map(is_python_ints, leaves)):
            return position
        layout = Layout.of(jax.tree.unflatten(tree, map(as_array, leaves)))
        for names, kernel in zip(self.names, self.kernels, strict=True):
            block = Block.named(names, layout)
            if isinstance(kernel, Exact):
                types = kernel.types(position, data)
            else:
                parts = [_indexed(leaves[number], index) for number, index in block.sources]
                types = kernel._read_position(block.layout.tree.unflatten(parts), data)
            numbers = [number for number, _ in block.sources]
            kept = keep_integers(tuple(leaves[number] for number in numbers), types)
            for number, leaf in zip(numbers, kept, strict=True):
                leaves[number] = leaf
        return jax.tree.unflatten(tree, leaves)


def _update(
    joint: Density, block: Block, kernel: Kernel, noise: Noise, tuning: Tuning, state: State
) -> tuple[State, Info]:
    conditional = block.conditional(joint, state.position)
    # The log-density is known, so XLA drops its evaluation unless a gradient needs it.
    start = start_afresh(kernel, conditional, block.get(state.position))
    moved, info = kernel.transition(
        noise, conditional, start._replace(logdensity=state.logdensity), tuning
    )
    if kernel.uses_gradient:
        info |= {"_gradient": moved.gradient}
    return State(block.set(state.position, moved.position), moved.logdensity), info


def _in_order(moves: Sequence[Move], order: Array, state: State) -> tuple[State, list[Info]]:
    """Make the moves that `order` lists. The statistics of the others are zero."""
    shapes = [jax.eval_shape(move, state)[1] for move in moves]
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)

    def branch(index: int, state: State, infos: list[Info]) -> tuple[State, list[Info]]:
        state, info = moves[index](state)
        return state, [*infos[:index], info, *infos[index + 1 :]]

    branches = [functools.partial(branch, index) for index in range(len(moves))]
    return lax.scan(lambda x, i: (lax.switch(i, branches, *x), None), (state, blank), order)[0]


def _indexed(leaf: Any, index: Any) -> Any:
    part = as_array(leaf)[index]
    return part.tolist() if is_python_ints(leaf) else part


def gibbs(
    blocks: Mapping[Any, Update] | Sequence[tuple[Names, Update]], *, scan: str = "systematic"
) -> Kernel:
    """Gibbs sampling over named blocks, which together cover the position.

    Args:
        blocks: maps names to updates; a list of pairs may repeat a name. A name is a leaf or
            a subtree as the summary writes it ("mu", "prior.scale", or "x" for a bare array),
            perhaps with an index ("x[0]", "x[1::2]"). A tuple of names is one block, whose
            value is a tuple. An update is either the exact conditional,
            `draw(key, position[, data])`, which gives the block's new value; or any kernel,
            which moves the block's value under the joint density and is tuned by itself.
        scan: "systematic" updates the blocks in order, "permutation" in a new random order
            each time, and "random" updates one block, picked at random, for each draw.
    """
    if scan not in SCANS:
        raise ArgumentError(f"scan is {scan!r}. Pass one of {SCANS}.")
    pairs: Any = list(blocks.items()) if isinstance(blocks, Mapping) else blocks
    if not (isinstance(pairs, list | tuple) and pairs and all(map(_is_named, pairs))):
        raise ArgumentError(
            f"blocks is {blocks!r}. Pass a dict from names in the position to conditionals or "
            'kernels, such as {"mu": draw_mu, "sigma": kernels.slice_sampler()}.'
        )
    for names, update in pairs:
        if getattr(update, "__annotations__", {}).get("return") is Kernel:  # left uncalled
            require_kernel(f"blocks[{names!r}]", update)
    kernels = tuple(x if isinstance(x, Kernel) else Exact(x) for _, x in pairs)
    names = tuple(names for names, _ in pairs)
    return Gibbs(names, kernels, scan, any(kernel._restates_target for kernel in kernels))


def _is_named(pair: Any) -> bool:
    if not (isinstance(pair, list | tuple) and len(pair) == 2):
        return False
    names = pair[0] if isinstance(pair[0], tuple) and pair[0] else (pair[0],)
    is_update = isinstance(pair[1], Kernel) or callable(pair[1])
    return is_update and all(isinstance(name, str | int) for name in names)

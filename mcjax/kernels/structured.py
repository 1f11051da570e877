"""The structured kernel, for a user who asks for it by name."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from mcjax.errors import ArgumentError
from mcjax.kernels.base import Kernel
from mcjax.kernels.block import Block, Names
from mcjax.kernels.hmc import DEFAULT_ACCEPTANCE, EXACT_ACCEPTANCE, HMC
from mcjax.kernels.scale_moves import Structure
from mcjax.kernels.schedule import Schedule
from mcjax.kernels.tuners.strategy import TYPICAL_STEPS, Strategy
from mcjax.kernels.tuners.structure import StructureStrategy
from mcjax.state import Info, State, Tuning
from mcjax.target.layout import Layout

# The step size and the share of local steps among the scales' proposals, where nothing tunes them.
UNTUNED_STEP = 0.3


@dataclass(frozen=True, eq=False)
class Structured(HMC):
    """See `structured`. Under `sample` it is HMC until the chains near the bulk of the mass."""

    scales: Names | None = None

    def step(
        self,
        key: Array,
        logdensity: Callable[[Any], Any],
        state: State,
        tuning: Tuning | None = None,
    ) -> tuple[State, Info]:
        tuning = self._untuned(Layout.of(state.position)) if tuning is None else tuning
        return super().step(key, logdensity, state, tuning)

    def _challengers(self, layout: Layout, first: Strategy) -> list[Strategy]:
        given = None if self.scales is None else self._indices(layout)
        objection = "warm-up was too short to look for structure"  # until it has looked
        return [
            StructureStrategy.beside(first, is_asked_for=True, given=given, objection=objection)
        ]

    def _indices(self, layout: Layout) -> np.ndarray:
        if not self.scales:
            return np.zeros(0, int)
        indices = Block.named(self.scales, layout, "scales").coordinates
        if len(indices) == layout.size:
            raise ArgumentError(
                "scales names the whole position. Name only the few coordinates that set the "
                "spread of the others."
            )
        return np.sort(indices).astype(int)

    def _untuned(self, layout: Layout) -> Tuning:
        from mcjax.geometry.structure.analysis import untuned_map

        step = np.asarray(UNTUNED_STEP, layout.dtype)
        structure = Structure(*untuned_map(layout, self._indices(layout)), step)
        schedule = Schedule.constant(TYPICAL_STEPS, layout.dtype)._replace(structure=structure)
        return Tuning(step, None, schedule)


def structured(scales: Any = None) -> Kernel:
    """The kernel for a hierarchical model: a few scales, and many variables that they govern.

    The default kernel becomes this one by itself where that pays. Ask for it to name the scales, or
    to have it whatever it costs. A transition proposes new scales and carries the
    other variables along, and then moves those by HMC with the sparse Hessian as its metric.

    Args:
        scales: a name or a list of names, written as for `gibbs`: "sigma", "prior.scale" or
            "x[2:5]". An empty list means that there are none. By default warm-up finds them.
    """
    names = tuple(scales) if isinstance(scales, list | tuple) else (scales,)
    if scales is not None and not all(isinstance(name, str | int) for name in names):
        raise ArgumentError(
            f'scales is {scales!r}. Pass names in the position, such as ["sigma", "x[2:5]"].'
        )
    given = None if scales is None else names
    return Structured(None, None, DEFAULT_ACCEPTANCE, True, None, EXACT_ACCEPTANCE, given)

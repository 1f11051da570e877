"""Turn the transitions of a segment into the draws and statistics that are kept."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcjax.engine.draws.store import VALUES, Arrays
from mcjax.state import Info, Transitions
from mcjax.target.deferred import POSITIONS
from mcjax.target.recorder import Recorder


@dataclass
class Thinner:
    """Takes the chunks of one segment, in order for each tile.

    Attributes:
        keeps_positions: whether the recorder leaves some values to be computed from them later.
        unreported: for each tile, which of its chains have diverged since their last kept draw.
    """

    recorder: Recorder
    thin: int
    keeps_positions: bool = False
    unreported: dict[int, np.ndarray] = field(default_factory=dict)

    def __call__(self, chains: slice, offset: int, transitions: Transitions) -> Arrays:
        """Empty if the chunk, which begins `offset` transitions into the segment, keeps no draw."""
        draws = transitions
        if self.thin > 1:
            length, unreported = len(transitions.logdensity), self.unreported.get(chains.start, 0)
            kept = np.arange(length)[kept_transitions(offset, self.thin)]
            draws, self.unreported[chains.start] = thinned(draws, length, kept, unreported, np)
        if not len(draws.position):
            return {}
        return stored_arrays(draws, self.recorder(draws.position), self.keeps_positions)


def kept_transitions(offset: int, thin: int) -> slice:
    """The draws among the transitions of a chunk that begins `offset` into its segment."""
    return slice((-1 - offset) % thin, None, thin)


def thinned(
    made: Transitions, length: Any, kept: Any, unreported: Any, xp: Any
) -> tuple[Transitions, Any]:
    """The transitions at `kept`, and which chains have diverged since the last of them.

    A draw counts as divergent if any transition since the draw before it was. Places in `kept` from
    `length` on are padding. `xp` is `numpy` or `jax.numpy`.
    """
    draws = made.draws(kept)
    if "diverging" not in made.info:
        return draws, unreported
    seen = made.info["diverging"].cumsum(0) + unreported
    draws.info["diverging"] = xp.diff(seen[kept], axis=0, prepend=0) > 0
    is_draw = xp.expand_dims(kept < length, tuple(range(1, seen.ndim)))
    reported = xp.where(is_draw, seen[kept], 0).max(0, initial=0)
    return draws, seen[length - 1] > reported


def stored_arrays(draws: Transitions, values: Any, keeps_positions: bool) -> Arrays:
    """What a store gets of `draws`, whose positions the recorder has turned into `values`."""
    arrays = {VALUES: values, "lp": draws.logdensity, **public_statistics(draws)}
    return arrays | {POSITIONS: draws.position} if keeps_positions else arrays


def public_statistics(transitions: Transitions) -> Info:
    """All but those named with an underscore, which are for the tuners alone."""
    return {name: x for name, x in transitions.info.items() if not name.startswith("_")}

"""Turn the transitions of a segment into the draws and statistics that are kept."""

from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcjax.engine.draws.store import VALUES
from mcjax.state import Transitions
from mcjax.target.recorder import Recorder


@dataclass
class Thinner:
    """Takes the chunks of one segment, in order for each tile.

    Attributes:
        unreported: for each tile, its chains' divergences since their last kept draw.
    """

    recorder: Recorder
    thin: int
    unreported: dict[int, np.ndarray] = field(default_factory=dict)

    def __call__(
        self, chains: slice, offset: int, transitions: Transitions
    ) -> dict[str, np.ndarray]:
        """Empty if the chunk, which begins `offset` transitions into the segment, keeps no draw."""
        kept = kept_transitions(offset, self.thin)
        # Statistics named with an underscore are for the tuners alone.
        stats = {name: x[kept] for name, x in transitions.info.items() if not name.startswith("_")}
        if self.thin > 1 and "diverging" in stats:
            seen = transitions.info["diverging"].cumsum(0) + self.unreported.get(chains.start, 0)
            stats["diverging"] = np.diff(seen[kept], axis=0, prepend=0) > 0
            self.unreported[chains.start] = seen[-1] - seen[kept].max(0, initial=0)
        if not len(position := transitions.position[kept]):
            return {}
        return {VALUES: self.recorder(position), "lp": transitions.logdensity[kept], **stats}


def kept_transitions(offset: int, thin: int) -> slice:
    """The draws among the transitions of a chunk that begins `offset` into its segment."""
    return slice((-1 - offset) % thin, None, thin)


def thinned(
    made: Transitions, length: Array, kept: Array, unreported: Array
) -> tuple[Transitions, Array]:
    """Under a trace, the transitions at `kept`, and which chains have diverged since the last.

    As in `Thinner`, a draw counts as divergent if any transition since the draw before it was.
    Places in `kept` from `length` on are padding.
    """
    draws = made.draws(kept)
    if "diverging" not in made.info:
        return draws, unreported
    seen = made.info["diverging"].cumsum(0) + unreported
    draws.info["diverging"] = jnp.diff(seen[kept], axis=0, prepend=0) > 0
    reported = jnp.where((kept < length)[:, None], seen[kept], 0).max(0)
    return draws, seen[length - 1] > reported

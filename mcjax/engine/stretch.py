"""A stretch: the draws that all chains make between two glances of the host loop."""

from dataclasses import dataclass, field

import numpy as np

from mcjax.adaptation.record import Record
from mcjax.engine.plan import step_work
from mcjax.engine.runner import Runner
from mcjax.engine.store import VALUES
from mcjax.target.recorder import Recorder

# The estimated work of one stretch on each device, about a fifth of a second. Between stretches
# the host looks at the clock and moves the progress bar.
STRETCH_WORK = 4e8
# A stretch may be this many times longer, to give each of many tiles a chunk worth its call.
MAX_PROLONGATION = 25
# An assumption, on the low side, of how much faster than a core an accelerator is.
ACCELERATOR_SPEED = 30


def speed(runner: Runner) -> float:
    """Of one device, against a core."""
    return 1 if runner.devices.are_cpus else ACCELERATOR_SPEED


def stretch_length(runner: Runner, steps: float, thin: int) -> int:
    """In draws, for transitions that take `steps` evaluations each."""
    plan, devices = runner.plan, runner.devices
    per_tile = max(steps, 1) * thin * step_work(runner.model, plan.tile)
    alone = STRETCH_WORK * speed(runner) / per_tile
    shared = alone / max(plan.num_chains / plan.tile / (devices.count * runner.hosts.count), 1)
    return int(max(shared, min(plan.capacity // thin, alone, MAX_PROLONGATION * shared), 1))


@dataclass
class Thinner:
    """Turns the chunks of one stretch into the arrays to keep.

    Attributes:
        unreported: for each tile, its chains' divergences since their last kept draw.
    """

    recorder: Recorder
    thin: int
    unreported: dict[int, np.ndarray] = field(default_factory=dict)

    def __call__(self, chains: slice, offset: int, record: Record) -> dict[str, np.ndarray]:
        """Empty if the chunk, which begins `offset` transitions into the stretch, keeps no draw."""
        kept = slice((-1 - offset) % self.thin, None, self.thin)
        # Statistics named with an underscore are for the tuners alone.
        stats = {name: x[kept] for name, x in record.info.items() if not name.startswith("_")}
        if self.thin > 1 and "diverging" in stats:
            seen = record.info["diverging"].cumsum(0) + self.unreported.get(chains.start, 0)
            stats["diverging"] = np.diff(seen[kept], axis=0, prepend=0) > 0
            self.unreported[chains.start] = seen[-1] - seen[kept].max(0, initial=0)
        if not len(position := record.position[kept]):
            return {}
        return {VALUES: self.recorder(position), "lp": record.logdensity[kept], **stats}

"""Lay the chains out for the hardware.

A plan follows from the model's trace and the machine, never from a clock or from the number
of threads at work, so the same call gives the same draws.
"""

import math
import os
from dataclasses import dataclass

import numpy as np

from mcjax.engine.settings import Goal, Settings
from mcjax.target.model import Model

# A tile's few largest arrays should fit in a core's own cache together.
TILE_BYTES = 2**17
MIN_TILE, MAX_TILE = 4, 128
# With more tiles than this on a device, each gets few transitions a call and the calls take most of
# the time. So tiles then outgrow `MAX_TILE`, though the pilots must pay for the whole width.
MAX_TILES = 64
# Narrow tiles mean a short run, in which compiling and warm-up are most of the time.
NARROW_TILE = 8
# A chunk's positions: enough to hide the cost of a call, and few enough to leave a device in one
# go. Warm-up pays for the whole of a chunk that it hardly fills, so a short run's are smaller.
NARROW_CHUNK_BYTES, CPU_CHUNK_BYTES, ACCELERATOR_CHUNK_BYTES = 2**19, 2**21, 2**26
MAX_CHUNK_DRAWS = 256
# More chains find more modes, but each must pay for its own warm-up.
MIN_CHAINS, MIN_COSTLY_CHAINS, COSTLY_WORK = 16, 8, 200_000
# A default chain is long enough for R-hat to judge it: this many effective draws.
ESS_PER_CHAIN = 200
ACCELERATOR_CHAINS, ACCELERATOR_BYTES = 2048, 2**28
# Above this many chains, only that many warm up, and each then fans out into a superchain.
MAX_PILOTS, MIN_SUPERCHAIN = 128, 4
# So do fewer chains, if they are too short for any R-hat but the nested one.
MIN_NESTED_CHAINS = 64
# What a gradient, a transition and a call add to the density's own work.
GRADIENT_FACTOR, WORK_PER_COORDINATE, WORK_PER_STEP = 3, 30, 2000


@dataclass(frozen=True)
class Plan:
    """How a run is laid out.

    Attributes:
        num_pilots: the chains that warm up. If they are not all, the rest descend from them.
        tile: the chains in one call of the compiled chunk.
        capacity: the most transitions in one call.
        wide: the accelerator's plan: one tile to a device, with its noise made there.
    """

    num_chains: int
    num_pilots: int
    tile: int
    capacity: int
    wide: bool

    @property
    def num_superchains(self) -> int | None:
        return self.num_pilots if self.num_pilots < self.num_chains else None

    def ancestors(self) -> np.ndarray:
        """Each chain's pilot: equal runs of consecutive chains, and then any left over."""
        size, left_over = divmod(self.num_chains, self.num_pilots)
        return np.concatenate([np.arange(self.num_pilots).repeat(size), np.arange(left_over)])


def make_plan(
    model: Model, settings: Settings, goal: Goal, wide: bool, fan_out: bool, num_devices: int = 1
) -> Plan:
    itemsize, size = model.layout.dtype.itemsize, model.layout.size
    chain_bytes = itemsize * max(model.cost.largest, size)
    if wide:
        fitting = _power_of_two(ACCELERATOR_BYTES / chain_bytes, MIN_CHAINS, ACCELERATOR_CHAINS)
        num_chains = settings.num_chains or fitting * num_devices
        tile = math.ceil(num_chains / num_devices)
    else:
        # A matrix shared by all chains is read once a tile, which favours wider tiles.
        sharing = min(model.cost.shared * itemsize / chain_bytes, 32)
        num_cores = os.cpu_count() or 1
        most_tiles = max(MAX_TILES, num_cores) * num_devices
        limit = max((settings.num_chains or 0) / most_tiles, MAX_TILE)
        widest = _power_of_two(min(max(TILE_BYTES / chain_bytes, sharing), limit), MIN_TILE)
        num_tiles = max(_power_of_two(num_cores, 2, 8), num_devices)
        num_chains = settings.num_chains or _default_chains(model, goal, widest, num_tiles)
        num_tiles = max(math.ceil(num_chains / widest), min(num_tiles, num_chains // 2), 1)
        tile = math.ceil(num_chains / (num_tiles + -num_tiles % num_devices))
    chunk_bytes = NARROW_CHUNK_BYTES if tile <= NARROW_TILE else CPU_CHUNK_BYTES
    chunk_bytes = ACCELERATOR_CHUNK_BYTES if wide else chunk_bytes
    capacity = _power_of_two(chunk_bytes / (tile * size * itemsize), 4, MAX_CHUNK_DRAWS)
    num_pilots = _num_pilots(num_chains, goal) if fan_out else num_chains
    return Plan(num_chains, num_pilots, tile, capacity, wide)


def step_work(model: Model, tile: int) -> float:
    """The estimated work of one step of a tile's chains, in the units of `Cost`."""
    each = GRADIENT_FACTOR * model.cost.work + WORK_PER_COORDINATE * model.layout.size
    return tile * each + WORK_PER_STEP


def _default_chains(model: Model, goal: Goal, widest: int, num_tiles: int) -> int:
    fewest = MIN_COSTLY_CHAINS if model.cost.work > COSTLY_WORK else MIN_CHAINS
    fewest = max(fewest, MIN_TILE * num_tiles)
    most = min(max(widest * num_tiles, fewest), MAX_PILOTS)
    return _power_of_two((goal.target_ess or 0) / ESS_PER_CHAIN, fewest, most)


def _num_pilots(num_chains: int, goal: Goal) -> int:
    is_short = goal.num_draws is not None and goal.num_draws < ESS_PER_CHAIN
    if num_chains < (MIN_NESTED_CHAINS if is_short else MAX_PILOTS + 1):
        return num_chains
    most = min(MAX_PILOTS, num_chains // MIN_SUPERCHAIN)
    return min(range(most, most // 2, -1), key=lambda count: num_chains % count)


def _power_of_two(value: float, lowest: int, highest: float = math.inf) -> int:
    return int(min(max(2 ** math.floor(math.log2(max(value, 1))), lowest), highest))

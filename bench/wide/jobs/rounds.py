"""How every peer is driven: in rounds of draws, until it has the ESS or its time is up.

The ESS is measured between the rounds, while the clock stands still.
"""

import math
import signal
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bench.jobs.clock import Clock
from bench.wide.forms import Values
from bench.wide.moments import least_ess, summarise
from bench.wide.verdicts import GOAL

FIRST_ROUND = 500
# A round aims a little past the goal, and trusts a low ESS only so far.
MARGIN, MAX_GROWTH = 1.3, 8
# Bounds on the draws of a chain, and on the numbers that all the chains hold.
MAX_DRAWS, MAX_VALUES = 200_000, 80_000_000


class Plan(NamedTuple):
    chains: int
    goal: int
    num_warmup: int
    # The rate of acceptance to adapt to, or None for the peer's default.
    acceptance: float | None

    def max_draws(self, dim: int) -> int:
        return min(MAX_DRAWS, MAX_VALUES // (self.chains * dim))


# nutpie keeps its own, shorter warm-up in a timed run.
TIMED = Plan(chains=2, goal=GOAL, num_warmup=500, acceptance=None)
LONG = Plan(chains=4, goal=4 * GOAL, num_warmup=1000, acceptance=0.95)


class Drawn(NamedTuple):
    """Chains of one length. The seconds are means over the chains, and the counts are totals."""

    parameters: Values
    setup_seconds: float
    sampling_seconds: float
    setup_gradients: int
    sampling_gradients: int
    divergences: int


def start_clock(limit: int) -> Clock:
    """A peer that is still warming up at the limit is ended by the alarm."""
    clock = Clock()
    signal.alarm(limit)
    return clock


def pursue(draw: Callable[[int], Drawn], plan: Plan, dim: int) -> dict[str, Any]:
    """`draw(count)` brings each chain to at least `count` draws, unless the time is up first."""
    wanted, most = FIRST_ROUND, plan.max_draws(dim)
    while True:
        drawn = draw(wanted)
        count = next(iter(drawn.parameters.values())).shape[1]
        ess = least_ess(drawn.parameters)
        if ess >= plan.goal or count < wanted or count >= most:
            break
        wanted = min(math.ceil(count * min(MARGIN * plan.goal / max(ess, 1), MAX_GROWTH)), most)
    measured = drawn._asdict() | {"dim": dim, "was_stopped": count < wanted and ess < plan.goal}
    return measured | summarise(measured.pop("parameters"), ess)


class Block(NamedTuple):
    """Some transitions of one chain. Each array has a row for each."""

    positions: np.ndarray
    gradients: np.ndarray
    is_divergent: np.ndarray


@dataclass
class Chain:
    """`warm_up()` returns the gradients that it spent. `advance()` makes a small block of draws."""

    warm_up: Callable[[], int]
    advance: Callable[[], Block]


class Threads:
    """Warms chains up and draws from them, each in a thread that waits for no other."""

    def __init__(
        self,
        chains: Sequence[Chain],
        parameters: Callable[[np.ndarray], Values],
        clock: Clock,
        limit: int,
    ) -> None:
        self.chains, self.parameters, self.limit = chains, parameters, limit
        self.pool = ThreadPoolExecutor(len(chains))
        warmed = self.pool.map(lambda chain: (chain.warm_up(), clock.seconds()), chains)
        self.setup_gradients, self.setup_seconds = np.transpose([*warmed])
        clock.cancel_alarm()
        self.blocks: list[list[Block]] = [[] for _ in chains]
        # For each chain, its draws and its seconds of sampling at the end of each block.
        self.marks = [[(0, 0.0)] for _ in chains]

    def draw(self, wanted: int) -> Drawn:
        list(self.pool.map(self._extend, range(len(self.chains)), [wanted] * len(self.chains)))
        # ArviZ needs chains of one length. What is cut off is not charged for.
        count = min(marks[-1][0] for marks in self.marks)
        joined = [
            [np.concatenate(x)[:count] for x in zip(*own, strict=True)] for own in self.blocks
        ]
        positions, gradients, is_divergent = map(np.stack, zip(*joined, strict=True))
        seconds = [np.interp(count, *np.transpose(marks)) for marks in self.marks]
        return Drawn(
            self.parameters(positions),
            float(self.setup_seconds.mean()),
            float(np.mean(seconds)),
            int(self.setup_gradients.sum()),
            int(gradients.sum()),
            int(is_divergent.sum()),
        )

    def _extend(self, index: int, wanted: int) -> None:
        count, seconds = self.marks[index][-1]
        began = time.perf_counter() - seconds
        while not count or (count < wanted and self.setup_seconds[index] + seconds < self.limit):
            block = self.chains[index].advance()
            count, seconds = count + len(block.positions), time.perf_counter() - began
            self.blocks[index].append(block)
            self.marks[index].append((count, seconds))

"""Choose the form in which a CPU compiles and runs a chunk soonest. It changes only rounding."""

from typing import Any, NamedTuple

from mcjax.compiling.joining import can_join
from mcjax.compiling.program import HAS_NEW_EMITTERS
from mcjax.engine.plan import NARROW_TILE, Plan
from mcjax.kernels.base import Kernel
from mcjax.kernels.hmc import HMC
from mcjax.kernels.mala import MALA
from mcjax.kernels.metric import MAX_SUMMED_SIZE
from mcjax.kernels.random_walk import RandomWalk
from mcjax.target.model import Model

# The transitions of these are plain arithmetic, which gains from having the chains last.
ARITHMETIC = HMC, MALA, RandomWalk
# Chains fill vector registers better than a model's own arrays do, if they are so many and no
# array is larger. Fewer chains mean a short run, which would lose more by the longer trace.
MIN_LANES, MAX_LANE_VALUES = 32, 64
# A gradient of this much work hides the calls of the pieces around it. A larger matrix is better
# left to XLA's library.
MIN_JOINED_WORK, MAX_JOINED_MATRIX = 1000, 2**12
# A trace of so many operations compiles up to twice as fast unfused. Over arrays as small as this,
# it then runs at least half as fast, which suits a short run.
MIN_UNFUSED_LENGTH, MAX_UNFUSED_VALUES = 700, 256


class Build(NamedTuple):
    """How a chunk is built.

    Attributes:
        chains_last: chains that move in step have the last axis of every array.
        joins_gradient: the gradient is one function, and the rest is in pieces.
        joins_loops: failing that, XLA makes one function of each loop over small arrays.
        library_products: a chunk in pieces calls a library for products, and compiles none.
        unfused: a chunk in pieces has a kernel for each operation.
    """

    chains_last: bool
    joins_gradient: bool
    joins_loops: bool
    library_products: bool
    unfused: bool

    @classmethod
    def choose(cls, model: Model, kernel: Kernel, plan: Plan, gradient: Any = None) -> "Build":
        """`gradient` is the jaxpr that the chunk replays, if it replays one."""
        cost = model.cost
        chains_last = type(kernel) in ARITHMETIC and _fills_lanes(model, plan)
        is_apt = cost.has_loop and cost.work >= MIN_JOINED_WORK and cost.shared <= MAX_JOINED_MATRIX
        joins_gradient = is_apt and not plan.wide and gradient is not None and can_join(gradient)
        # One core must compile a joined loop, which only a run of superchains makes up for.
        repays_joining = chains_last and plan.num_superchains is not None
        joins_loops = cost.has_loop or repays_joining or not kernel.uses_gradient
        is_short = plan.tile <= NARROW_TILE
        has_products = model.layout.size > MAX_SUMMED_SIZE
        # A joined function can call no library, so it would do its own products the slowest way.
        library = is_short and has_products and not (joins_gradient and cost.shared)
        is_sprawling = cost.length >= MIN_UNFUSED_LENGTH and cost.largest <= MAX_UNFUSED_VALUES
        unfused = is_short and is_sprawling and HAS_NEW_EMITTERS and not cost.has_loop
        return cls(chains_last, joins_gradient, joins_loops, library, unfused)

    def options(self, takes_turns: bool) -> dict[str, bool]:
        """For the chunk's `Program`."""
        in_pieces = self.joins_gradient or not (self.joins_loops or takes_turns)
        if not in_pieces:
            return {}
        return {
            "in_pieces": True,
            "library_products": self.library_products,
            "unfused": self.unfused,
        }


def _fills_lanes(model: Model, plan: Plan) -> bool:
    is_small = max(model.cost.largest, model.layout.size) <= MAX_LANE_VALUES
    has_lanes = plan.tile >= MIN_LANES and not plan.wide
    return is_small and has_lanes and HAS_NEW_EMITTERS and not model.cost.has_loop

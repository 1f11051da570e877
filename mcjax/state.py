"""The arrays that pass between kernels, their tuners and the engine."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mcjax.storage.codec import stored

# The statistics of a transition, by name.
Info = dict[str, Any]
# The statistic under which a kernel may report the log-density in coordinates that whiten the
# target wherever the chain is. Warm-up then compares the chains by that.
REFERENCE_LP = "_reference_lp"
# The statistics under which a kernel that sums out all integers reports the state of the rest.
MARGINAL = "_marginal_position", "_marginal_lp", "_marginal_gradient"


@stored("position", "logdensity", "gradient", "extra")
class State(NamedTuple):
    """Where one chain is.

    Attributes:
        position: the user's pytree under `init` and `step`; a flat vector under `transition`.
        logdensity: the log-density there.
        gradient: its gradient, flat; None for a kernel that uses none.
        extra: any other arrays that the kernel carries from one transition to the next.
    """

    position: Any
    logdensity: Any
    gradient: Any = None
    extra: Any = None


@stored("step_size", "metric", "extra")
class Tuning(NamedTuple):
    """The arrays that warm-up adjusts. Changing their values never recompiles.

    Attributes:
        step_size: the length of a step, in whitened coordinates.
        metric: the preconditioner, with `push` and `pull`.
        extra: any other settings, which may include the `Tuning`s of inner kernels.
    """

    step_size: Any
    metric: Any
    extra: Any = None


@stored("state", "iteration")
class Chains(NamedTuple):
    """Every chain's state, in NumPy with a leading chain axis, after `iteration` transitions."""

    state: State
    iteration: int

    @property
    def size(self) -> int:
        """The number of chains."""
        return len(self.state.logdensity)

    def take(self, index: Any) -> "Chains":
        return Chains(take(self.state, index), self.iteration)


@stored("position", "logdensity", "gradient", "info")
class Transitions(NamedTuple):
    """Consecutive transitions of several chains, as NumPy arrays `(draw, chain, ...)`.

    Attributes:
        position, logdensity, gradient: of the state after each transition, as in `State`.
        info: the statistics that the kernel reported, by name.
    """

    position: Any
    logdensity: Any
    gradient: Any
    info: Info

    @property
    def evaluations(self) -> int:
        """How many times the density was evaluated."""
        steps = self.info.get("n_steps")
        return self.logdensity.size if steps is None else int(steps.sum(dtype=np.int64))

    def draws(self, index: Any) -> "Transitions":
        """Only the draws at `index`."""
        return take(self, index)

    def chains(self, index: Any) -> "Transitions":
        """Only the chains at `index`."""
        return jax.tree.map(lambda x: x[:, index], self)


def take(tree: Any, index: Any) -> Any:
    """The same index into every array of a pytree. An index of None adds a leading axis."""
    return jax.tree.map(lambda x: x[index], tree)


def concatenate(trees: Sequence[Any], axis: int = 0) -> Any:
    """Join pytrees of the same structure, leaf by leaf."""
    if len(trees) == 1:
        return trees[0]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces, axis), *trees)


def map_tuning(
    tuning: Any, per_chain: Callable[[Any], Any], shared: Callable[[Any], Any] = lambda x: x
) -> Any:
    """Apply `per_chain` to the step sizes of a tuning, and `shared` to its other arrays.

    In the engine, step sizes have a chain axis, those of inner kernels too. Nothing else has one.
    """

    def visit(node: Any) -> Any:
        if not isinstance(node, Tuning):
            return shared(node)
        metric, extra = map_tuning((node.metric, node.extra), per_chain, shared)
        return Tuning(per_chain(node.step_size), metric, extra)

    return jax.tree.map(visit, tuning, is_leaf=lambda node: isinstance(node, Tuning))

"""R-hat and nested R-hat: whether chains, or groups of chains, agree with each other."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mcjax._util.arguments import as_count
from mcjax.diagnostics.moments import Moments, variance
from mcjax.diagnostics.quantities import (
    MIN_DRAWS_TO_SPLIT,
    as_draws,
    map_quantities,
    split_chains,
    standardise,
)
from mcjax.diagnostics.ranks import RankNormaliser, Sorted
from mcjax.errors import ArgumentError


def rhat(draws: Any) -> Any:
    """Rank-normalised split R-hat of draws `(chain, draw, ...)`: the larger of bulk and folded.

    It is near 1 when the halves of all chains agree in location and scale, and NaN for a
    quantity that is constant or not finite, or with fewer than four draws per chain. See
    Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
    """
    draws = as_draws(draws)
    return _bulk_or_folded(partial(split_ratio, num_draws=draws.shape[1]), draws)


def nested_rhat(
    draws: Any,
    num_superchains: int | None = None,
    *,
    superchain_ids: Any = None,
    rank_normalise: bool = True,
) -> Any:
    """R-hat between superchains, for many short chains, down to one draw each.

    A superchain is a group of chains that began at one point. See Margossian, Hoffman,
    Sountsov, Riou-Durand, Vehtari and Gelman (2024).

    Args:
        draws: an array `(chain, draw, ...)`.
        num_superchains: how many equal groups of consecutive chains there are; or ...
        superchain_ids: ... a label for each chain, with as many chains under every label.
        rank_normalise: as `rhat` does, split the chains and take the larger of the bulk and
            folded values. False gives the paper's statistic of the draws as they are.
    """
    draws = as_draws(draws)
    if (num_superchains is None) == (superchain_ids is None):
        raise ArgumentError("Pass either num_superchains or superchain_ids, and not both.")
    if superchain_ids is not None:
        order, num_superchains = _group(superchain_ids, len(draws))
        draws = draws[order]
    ratio = partial(nested_ratio, num_superchains=as_num_superchains(num_superchains, len(draws)))
    if rank_normalise:
        return _bulk_or_folded(ratio, draws)
    return map_quantities(lambda block: ratio(Moments.of(standardise(block)[0])), draws)


def as_num_superchains(value: Any, num_chains: int) -> int:
    """Return `value` as a number of equal groups, at least two, of `num_chains` chains."""
    if isinstance(value, list | tuple) or np.ndim(value):
        raise ArgumentError("num_superchains is an array. Pass labels as superchain_ids=...")
    count = as_count("num_superchains", value, minimum=2)
    if num_chains % count:
        raise ArgumentError(
            f"num_superchains is {count}, but draws has {num_chains} chains. "
            "Pass a number that divides the chains into equal groups."
        )
    return count


def split_ratio(chains: Moments, num_draws: int) -> np.ndarray:
    """R-hat of the halves of chains that had `num_draws` draws."""
    if num_draws < MIN_DRAWS_TO_SPLIT:
        return np.full(len(chains.means), np.nan)
    return np.sqrt(1 - 1 / chains.centred.shape[2] + variance(chains.means) / chains.within)


def nested_ratio(chains: Moments, num_superchains: int) -> np.ndarray:
    """Nested R-hat of equal groups of consecutive chains."""
    if chains.centred[0].size == num_superchains:
        return np.full(len(chains.means), np.nan)
    means = chains.means.reshape(len(chains.means), num_superchains, -1)
    return np.sqrt(1 + variance(means.mean(2)) / (variance(means).mean(1) + chains.within))


def _bulk_or_folded(ratio: Callable[[Moments], np.ndarray], draws: np.ndarray) -> Any:
    normalise = RankNormaliser(draws)

    def statistic(block: np.ndarray) -> np.ndarray:
        ordered = Sorted.of(split_chains(block))
        bulk, folded = normalise(ordered), normalise(ordered.folded())
        # Two values, equally frequent, fold to a constant; the bulk then speaks alone.
        return np.fmax(ratio(Moments.of(bulk)), ratio(Moments.of(folded)))

    return map_quantities(statistic, draws)


def _group(superchain_ids: Any, num_chains: int) -> tuple[np.ndarray, int]:
    """The order that puts each superchain's chains together, and the number of superchains."""
    labels = np.asarray(superchain_ids)
    if labels.shape != (num_chains,):
        raise ArgumentError(
            f"superchain_ids has shape {labels.shape}. Pass one label for each of the "
            f"{num_chains} chains."
        )
    sizes = np.unique_counts(labels).counts
    if len(sizes) < 2 or sizes.min() != sizes.max():
        raise ArgumentError(
            f"superchain_ids makes groups of sizes {sizes}. Pass at least two groups of one size."
        )
    return labels.argsort(kind="stable"), len(sizes)

"""Bulk and tail ESS and both R-hats at once, sharing the ranks that they all need."""

from typing import Any, NamedTuple

import numpy as np

from mcjax.diagnostics.blocks import as_draws, map_quantities, split_chains
from mcjax.diagnostics.chains import Chains
from mcjax.diagnostics.ess import split_ess, tail_ess
from mcjax.diagnostics.mixing import as_num_superchains, nested_ratio, split_ratio
from mcjax.diagnostics.ranks import RankNormaliser, Sorted


class Convergence(NamedTuple):
    """What the functions of the same names give, for each quantity."""

    ess_bulk: np.ndarray
    ess_tail: np.ndarray
    rhat: np.ndarray
    nested_rhat: np.ndarray | None = None


def measure(draws: Any, num_superchains: int | None = None) -> Convergence:
    """Diagnose draws `(chain, draw, ...)`; nested R-hat only if given `num_superchains`."""
    draws = as_draws(draws)
    num_chains, num_draws = draws.shape[:2]
    if num_superchains is not None:
        num_superchains = as_num_superchains(num_superchains, num_chains)
    normalise = RankNormaliser(draws)

    def statistics(block: np.ndarray) -> np.ndarray:
        ordered = Sorted.of(split_chains(block))
        bulk = Chains.of(normalise(ordered))
        bulk_ess = split_ess(bulk, block)
        folded = Chains.of(normalise(ordered.folded()))
        values = ordered.values
        if values.size < block.size:  # Quantiles count the middle draws that splitting drops.
            values = np.sort(np.hstack([values, block[..., num_draws // 2]]), kind="stable")
        rows = [
            bulk_ess,
            tail_ess(block, values),
            np.fmax(split_ratio(bulk, num_draws), split_ratio(folded, num_draws)),
        ]
        if num_superchains is not None:
            rows.append(np.fmax(*(nested_ratio(x, num_superchains) for x in (bulk, folded))))
        return np.array(rows)

    return Convergence(*map_quantities(statistics, draws))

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
    diagnose = BlockDiagnoser(draws, num_superchains)
    return Convergence(*map_quantities(lambda block: diagnose(block)[0], draws))


class BlockDiagnoser:
    """Measures the convergence of the blocks of one array of draws."""

    def __init__(self, draws: np.ndarray, num_superchains: int | None) -> None:
        if num_superchains is not None:
            num_superchains = as_num_superchains(num_superchains, len(draws))
        self._num_superchains = num_superchains
        self._normalise = RankNormaliser(draws)

    def __call__(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A row for each field of `Convergence` that is not None, and the sorted draws."""
        num_draws = block.shape[2]
        ordered = Sorted.of(split_chains(block))
        bulk = Chains.of(self._normalise(ordered))
        bulk_ess = split_ess(bulk, block)
        both = (bulk, Chains.of(self._normalise(ordered.folded())))
        values = ordered.values
        if values.size < block.size:  # Quantiles count the middle draws that splitting drops.
            values = np.sort(np.hstack([values, block[..., num_draws // 2]]), kind="stable")
        rows = [bulk_ess, tail_ess(block, values)]
        rows.append(np.fmax(*(split_ratio(chains, num_draws) for chains in both)))
        if self._num_superchains:
            rows.append(np.fmax(*(nested_ratio(chains, self._num_superchains) for chains in both)))
        return np.array(rows), values

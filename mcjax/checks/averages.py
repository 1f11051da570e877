"""The mean of a function of the draws, its error, and whether that error means anything."""

from typing import Any

import numpy as np

from mcjax.checks.numbers import HEAVY, heavy_tails, tail_index
from mcjax.diagnosis import Diagnosis, Problem, listed
from mcjax.diagnostics.mcse import mcse_mean
from mcjax.estimate import Estimate
from mcjax.target.layout import Layout


def average(
    values: np.ndarray, layout: Layout, num_superchains: int | None, judges_tails: bool = True
) -> Estimate:
    """Estimate the mean of `(chain, draw, k)` values, laid out by `layout`."""
    num_chains, num_draws, _ = values.shape
    degrees_of_freedom = None
    with np.errstate(all="ignore"):
        chain_means = values.mean(1, dtype=float)
        mean = chain_means.mean(0)
        if num_superchains is not None:
            # Superchains are independent however short they are, so their spread is the error.
            equal = chain_means[: num_chains - num_chains % num_superchains]
            means = equal.reshape(num_superchains, -1, layout.size).mean(1)
            stderr = means.std(0, ddof=1) / np.sqrt(num_superchains)
            degrees_of_freedom = num_superchains - 1
        elif num_draws < 4:
            stderr = chain_means.std(0, ddof=1) / np.sqrt(num_chains)
        else:
            stderr = mcse_mean(values)
        constant = (np.ptp(values, axis=(0, 1)) == 0) & np.isfinite(mean)
    stderr = np.where(constant, unseen_error(layout, num_chains * num_draws), stderr)

    names, problems = np.array(layout.names()), []
    if (broken := ~np.isfinite(mean)).any():
        cause, remedy = "f is NaN or infinite at some draws.", "Check it for invalid operations."
        problems.append(Problem("nonfinite_draws", listed(names[broken]), cause, remedy))
    if judges_tails and (heavy := (index := tail_index(values)) > HEAVY).any():
        problems.append(heavy_tails(names[heavy], index[heavy].max()))
    value, error = (laid_out(x, layout) for x in (mean, stderr))
    return Estimate(value, error, Diagnosis(tuple(problems)), degrees_of_freedom)


def unseen_error(layout: Layout, count: int) -> np.ndarray:
    """The error of each scalar's mean, if it was the same in all of `count` draws."""
    # An event that was never seen is not impossible: it may be as rare as one draw in all.
    return np.repeat([x.dtype == bool for x in layout.leaves], layout.sizes) / count


def laid_out(flat: np.ndarray, layout: Layout) -> Any:
    pieces = [leaf.free(flat) for leaf in layout.leaves]
    return layout.tree.unflatten([x if x.ndim else float(x) for x in pieces])

"""Tell independent draws `(draw, ...)` from chains `(chain, draw, ...)`, which look alike."""

import weakref
from typing import Any, TypeVar

import jax
import numpy as np

from mcjax.diagnosis import Diagnosis, Problem, warn_unless_ok
from mcjax.diagnostics.moments import chance_score

T = TypeVar("T")

# This many chains and scalars are enough to show that the draws of a chain differ in law.
MAX_CHAINS, MAX_SCALARS = 4096, 8
# They differ if the share of one below a quartile of all is off by this much, which chance
# explains with less than this probability.
MIN_DIFFERENCE, FALSE_ALARM = 0.1, 1e-6
QUARTILES = np.array([0.25, 0.5, 0.75])

# Arrays are known by their identity, so that results can stay plain NumPy arrays.
_arrays: weakref.WeakValueDictionary[int, np.ndarray] = weakref.WeakValueDictionary()


def mark_independent(draws: T) -> T:
    """Return `draws`, whose leaves the diagnostics will from now on read as `(draw, ...)`."""
    for leaf in jax.tree.leaves(draws):
        _arrays[id(leaf)] = leaf
    return draws


def is_independent(draws: Any) -> bool:
    return id(draws) in _arrays


def warn_unless_chains(draws: np.ndarray) -> None:
    """Warn before pooling many short "chains" that seem to be independent draws of a vector."""
    num_chains, num_draws = draws.shape[:2]
    if not num_chains > num_draws > 1:
        return
    sample = draws[:MAX_CHAINS].reshape(min(num_chains, MAX_CHAINS), num_draws, -1)
    sample = sample[..., :MAX_SCALARS].astype(float)
    quartiles = np.quantile(sample, QUARTILES, axis=(0, 1), method="lower")
    shares = (sample <= quartiles[:, None, None]).mean(1)
    by_chance = chance_score(2 * shares.size, FALSE_ALARM) * 0.5 / len(sample) ** 0.5
    if abs(shares - shares.mean(1, keepdims=True)).max() > max(by_chance, MIN_DIFFERENCE):
        cause = (
            f"Its shape {draws.shape} was read as {num_chains} chains of {num_draws} draws, and "
            "those were pooled, but their law changes along the second axis."
        )
        remedy = "If they are independent draws of an array, pass draws[None]."
        warn_unless_ok(Diagnosis((Problem("not_chains", "draws", cause, remedy),)))

"""A linear congruential generator, for study only."""

from typing import NamedTuple

import numpy as np

from mcjax._util.arguments import as_count
from mcjax.errors import ArgumentError
from mcjax.independent.batches import require_room


class CongruentialSequence(NamedTuple):
    """The integer `states` after the start, and the `uniforms`, which are state / modulus."""

    states: np.ndarray
    uniforms: np.ndarray


def linear_congruential(
    start: int,
    num_samples: int,
    *,
    multiplier: int = 16807,
    increment: int = 0,
    modulus: int = 2**31 - 1,
) -> CongruentialSequence:
    """Iterate x <- (multiplier * x + increment) mod modulus. The defaults are Park and Miller's.

    For study only: the period is short, and runs of outputs lie on a few planes. Nothing else
    in mcjax uses it.

    >>> linear_congruential(1, 2).states.tolist()
    [16807, 282475249]
    """
    state, count = as_count("start", start, 0), as_count("num_samples", num_samples)
    multiplier, increment = as_count("multiplier", multiplier), as_count("increment", increment, 0)
    modulus = as_count("modulus", modulus, 2)
    if modulus > 2**64:
        raise ArgumentError(f"modulus is {modulus}. Pass at most 2**64.")
    if state % modulus == increment % modulus == 0:
        raise ArgumentError("start and increment are both 0, so every state would be. Change one.")
    require_room("num_samples", count, CongruentialSequence(np.empty(1, np.int64), np.empty(1)))
    states = np.empty(count, np.int64 if modulus <= 2**63 else np.uint64)
    for index in range(count):
        states[index] = state = (multiplier * state + increment) % modulus
    return CongruentialSequence(states, states / float(modulus))

"""Gradient ascent from many starts: inside a compiled program, or from the host.

Neither has a line search. A step that does not gain is undone and shortened, so each turn evaluates
the function once for each start, and no start waits for another.

A caller that compiles a program for its ascent uses optax, through `ascend`. A caller that already
has a program for the gradient uses `ascend_on_host`, which compiles nothing. With optax's L-BFGS in
its place, importing and compiling add about 0.7 s of CPU time. On a small model, that is over ten
times the whole of a warm start, and over a quarter of a first call of `smc`.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcjax.geometry.lanczos import Evaluate
from mcjax.state import State

# Multiplies rows of gradients by a guess at the covariance.
Precondition = Callable[[np.ndarray], np.ndarray]

# Adam's first step, in units of the scale, and the factors on a step that gains or that loses.
FIRST_LENGTH, GAIN_FACTOR, LOSS_FACTOR = 0.1, 1.6, 0.5
# Where L-BFGS meets no curvature, its step grows by this factor after a gain. A loss divides by it.
STEP_FACTOR = 4.0


def ascend(
    function: Callable[[Array], Array], starts: Array, scale: Array, num_steps: int
) -> tuple[Array, Array]:
    """Under a trace, the highest point found from each row of `starts`, and the value there.

    It takes Adam's directions (Kingma and Ba 2015), with a step that grows while it gains. That
    reaches a peak, a wall of the support or infinity, each at a geometric rate. `scale` is the unit
    of length of each coordinate, and `function` gives -inf where it has no finite value.
    """
    import optax

    adam, dtype = optax.scale_by_adam(b1=0.5, b2=0.9, eps=1e-20), starts.dtype

    def step(_: Array, carry: Any) -> Any:
        best, length, moments = carry
        direction, moments = adam.update(best.gradient, moments)
        position = best.position + length * scale * direction
        value, gradient = jax.value_and_grad(function)(position)
        gradient = jnp.nan_to_num(gradient * scale, posinf=0, neginf=0)
        trial = State(position, value.astype(dtype), gradient)
        has_gained = trial.logdensity > best.logdensity
        best = jax.tree.map(lambda new, old: jnp.where(has_gained, new, old), trial, best)
        return best, length * jnp.where(has_gained, GAIN_FACTOR, LOSS_FACTOR), moments

    def from_one(start: Array) -> tuple[Array, Array]:
        # With no gradient yet, the first step stays where it is and evaluates the start.
        first = State(start, jnp.array(-jnp.inf, dtype), jnp.zeros_like(start))
        carry = first, jnp.array(FIRST_LENGTH, dtype), adam.init(start)
        best, _, _ = lax.fori_loop(0, num_steps, step, carry)
        return best.position, best.logdensity

    return jax.vmap(from_one)(starts)


class _Secant(NamedTuple):
    """For each start, a step and the fall of the gradient over it. Weight zero does nothing."""

    step: np.ndarray
    change: np.ndarray
    weight: np.ndarray


def ascend_on_host(
    evaluate: Evaluate,
    starts: State,
    precondition: Precondition,
    first_rates: np.ndarray,
    *,
    max_steps: int,
    memory: int,
    level: float = math.inf,
) -> State:
    """Each start, moved uphill by L-BFGS (Liu and Nocedal 1989). The result has no gradients.

    Args:
        evaluate: from rows of positions to their states.
        starts: states with gradients.
        precondition: the first guess at the inverse curvature, up to a factor.
        first_rates: that factor, for each start.
        max_steps: the most evaluations from one start.
        memory: the number of steps that are remembered. With none, this is gradient ascent with
            the step sizes of Barzilai and Borwein (1988).
        level: a start stops once its log-density is this high.
    """
    x, height, slope = (np.array(values, float) for values in starts[:3])
    secants: deque[_Secant] = deque(maxlen=memory)
    rates, share = first_rates, np.ones(len(x))
    with np.errstate(all="ignore"):
        for _ in range(max_steps):
            if not (going := height < level).any():
                break
            step = share[:, None] * _direction(slope, secants, rates, precondition)
            step[~np.isfinite(_dot(step, step))] = 0  # a user's callback may refuse a NaN
            tried = evaluate((x + step)[going])
            is_better = going.copy()
            is_better[going] = (tried.logdensity > height[going]) & np.isfinite(tried.logdensity)
            taken, change = is_better[going], np.zeros_like(slope)
            change[is_better] = np.nan_to_num(slope[is_better] - tried.gradient[taken])
            x[is_better], height[is_better] = tried.position[taken], tried.logdensity[taken]
            slope, curvature = slope - change, _dot(step, change)
            is_curved = is_better & (curvature > 0)
            rates = np.where(is_curved, curvature / _dot(change, precondition(change)), rates)
            factor = np.where(is_better, STEP_FACTOR, 1 / STEP_FACTOR)
            share = np.where(is_curved, 1, share * factor)
            secants.append(_Secant(step, change, np.where(is_curved, 1 / curvature, 0)))
    return State(x, height)


def _direction(
    slope: np.ndarray, secants: Sequence[_Secant], rates: np.ndarray, precondition: Precondition
) -> np.ndarray:
    """The two-loop recursion, for each row."""
    amounts = []
    for step, change, weight in reversed(secants):
        amounts.append(weight * _dot(step, slope))
        slope = slope - amounts[-1][:, None] * change
    direction = rates[:, None] * precondition(slope)
    for (step, change, weight), amount in zip(secants, reversed(amounts), strict=True):
        direction = direction + (amount - weight * _dot(change, direction))[:, None] * step
    return direction


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", left, right)

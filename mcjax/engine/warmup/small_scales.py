"""Give one chain a start at small scales, where dispersed starts never lead.

Latent variables that start independently push every chain to a large scale, so a mode at a small
one would be missed. At `init` they are usually equal. An ascent from there therefore ends at a
small scale, with variables to match.

Most often that is only the neck of a funnel, which is high but has no mass. A chain would stick
there, so it is withdrawn as soon as its region is seen to be negligible.
"""

from contextlib import suppress

import numpy as np

from mcjax.engine.warmup.convergence import NEGLIGIBLE, heights_and_masses
from mcjax.errors import CallbackError
from mcjax.geometry.ascent import ascend_on_host
from mcjax.geometry.centring.probes import FEW_PROBES, CurvatureReader
from mcjax.geometry.lanczos import Evaluate
from mcjax.geometry.structure.screening import is_plainly_dense
from mcjax.state import State, Transitions

# The steps that the ascent may take, and how many of them L-BFGS remembers.
MAX_STEPS, MEMORY = 24, 8
# With fewer coordinates, dispersed starts reach small scales by themselves.
MIN_SIZE = 24


def start_uphill(init: np.ndarray, window: Transitions, evaluate: Evaluate) -> State | None:
    """A state uphill from `init` that is far higher than any chain has been, if there is one.

    The top of a normal density is half the dimension above its draws. This asks for twice that.
    Only the structured kernel can weigh such a point against the chains, so the Hessian must not be
    dense.
    """
    if window.gradient is None or len(init) < MIN_SIZE:
        return None
    level = float(window.logdensity.max()) + len(init)

    def rounded(points: np.ndarray) -> State:
        return evaluate(points.astype(init.dtype))

    with suppress(CallbackError), np.errstate(all="ignore"):
        if is_plainly_dense(evaluate, window.position[-1, 0], window.position.std((0, 1))):
            return None
        start = evaluate(init[None])
        rates = 1 / abs(start.gradient).max(1)
        options = {"max_steps": MAX_STEPS, "memory": MEMORY}
        end = ascend_on_host(rounded, start, lambda x: x, rates, level=level, **options)
        if end.logdensity[0] >= level:
            return State(end.position[0].astype(init.dtype), float(end.logdensity[0]))
    return None


def is_negligible(chain: int, window: Transitions, evaluate: Evaluate) -> bool:
    """Whether one chain's region has far less mass than that of most others.

    The estimate of a mass ignores the curvature's correlations. It falls short by about the sum of
    their squares at the most, so that sum is added to the margin. So is the estimate's noise.
    """
    (num_draws, _, size), mass = window.position.shape, heights_and_masses(window)[1]
    gap = np.median(mass) - mass[chain] - NEGLIGIBLE - 3 * np.sqrt(2 * size / num_draws)
    if not gap > 0:
        return False
    with suppress(CallbackError), np.errstate(all="ignore"):
        reader = CurvatureReader(evaluate, window.position[:, chain], window.gradient[:, chain])
        return bool(gap > reader.squared_correlations(FEW_PROBES))
    return False

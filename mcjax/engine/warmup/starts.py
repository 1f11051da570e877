"""Find a finite start for every chain."""

from contextlib import suppress

import jax
import numpy as np

from mcjax._util.precision import ENABLE_FLOAT64
from mcjax.diagnosis import chains_named, listed
from mcjax.engine.execution.executor import Executor
from mcjax.engine.execution.noise import starts_generator
from mcjax.engine.warmup.integer_starts import with_other_integers
from mcjax.errors import CallbackError, GradientError, StartError
from mcjax.jaxpr.program import Program
from mcjax.state import Chains, State
from mcjax.target.data import Data
from mcjax.target.density import value_and_grad
from mcjax.target.model import Model, ignored_parameter

# Starts are uniform within this distance of `init`, in unconstrained space.
RADIUS = 2.0
# A bad start is redrawn nearer and nearer to `init`, then at it, and then far away.
RADIUS_FACTORS = 1, 1, 1, 0.5, 0.5, *0.25 ** np.arange(1, 16), 0, *2.0 ** np.arange(25)


def dispersed_starts(executor: Executor, init: np.ndarray) -> State:
    """One state for each pilot, around the flat position `init`."""
    layout, count = executor.model.layout, executor.plan.num_pilots
    rng = starts_generator(executor.seed)
    radius = start_radius(init) * ~layout.discrete
    positions, bad = np.tile(init, (count, 1)), np.ones(count, bool)
    for factor in RADIUS_FACTORS:
        positions[bad] = init + factor * radius * rng.uniform(-1, 1, (bad.sum(), len(init)))
        try:
            state = executor.evaluate(positions)
        except CallbackError:  # it does not say which start it objects to, so all are redrawn
            if not factor:
                raise
            bad[:] = True
            continue
        bad = ~is_finite(state)
        if not bad.any():
            break
    else:
        if bad.all():
            raise _no_finite_start(executor, init, "at init or at any point tried around it")
        source = np.where(bad, rng.choice(np.flatnonzero(~bad), count), np.arange(count))
        state = Chains(state, 0).take(source).state
    if layout.discrete.any():
        state = executor.evaluate(with_other_integers(executor, state.position, rng))
    _require_all_used(executor, state)
    return state


def given_starts(executor: Executor, positions: np.ndarray) -> State:
    """The states at the user's own starts, which are never moved in silence."""
    state = executor.evaluate(positions)
    bad = np.flatnonzero(~is_finite(state))
    if len(bad):
        raise _no_finite_start(executor, positions[bad[0]], f"in starts for {chains_named(bad)}")
    _require_all_used(executor, state)
    return state


def height_at(executor: Executor, position: np.ndarray) -> float:
    """The log-density at a flat position; -inf if no chain could start there."""
    height = -np.inf
    with suppress(CallbackError):
        state = executor.evaluate(position[None])
        height = float(state.logdensity[0]) if is_finite(state)[0] else -np.inf
    return executor.coordinator.agree(height)


def start_radius(init: np.ndarray) -> np.ndarray:
    """How far starts lie from `init`. Far from zero, a fixed radius would be lost to rounding."""
    return np.maximum(RADIUS, 1e3 * np.spacing(np.abs(init)))


def is_finite(state: State) -> np.ndarray:
    """Which chains have a finite log-density and gradient."""
    finite = np.isfinite(state.logdensity)
    return finite if state.gradient is None else finite & np.isfinite(state.gradient).all(1)


def _require_all_used(executor: Executor, state: State) -> None:
    """Refuse a coordinate that has no gradient anywhere, and no effect however far it moves.

    The leapfrog turns a NaN gradient into zero, so one that is NaN everywhere shows here too.
    """
    if state.gradient is None:
        return
    for index in np.flatnonzero((state.gradient == 0).all(0))[:8]:
        if np.isnan(_evaluate(executor.model, state.position[0], True)[1][index]):
            raise _no_finite_start(executor, state.position[0], "at any start")
        probes = np.tile(state.position[0], (7, 1))
        probes[:, index] += np.array([0, -1e30, -1e6, -1e2, 1e2, 1e6, 1e30])
        if len(np.unique(executor.evaluate(probes).logdensity)) == 1:
            raise ignored_parameter(executor.model.layout.names()[index])


def _no_finite_start(executor: Executor, position: np.ndarray, where: str) -> StartError:
    model = executor.model
    value, gradient = _evaluate(model, position, executor.kernel.uses_gradient)
    names = np.array(model.layout.names())
    suspects, point = names[~np.isfinite(gradient)], model.layout.unflatten(position)
    if np.isfinite(value):
        return GradientError(
            f"The gradient of logdensity with respect to {listed(suspects)} "
            f"is not finite {where}, though its value is. Look for sqrt, abs or a norm at zero, "
            "or for a jnp.where whose unused branch is NaN or infinite. Or pass "
            "kernel=mcjax.kernels.slice_sampler(), which needs no gradient.",
            point,
            suspects.tolist(),
        )
    rounding = ""
    if np.isnan(value) and model.layout.dtype.itemsize < 8:
        rounding = f" If rounding makes the NaN, as in a Cholesky factor: {ENABLE_FLOAT64}."
    with np.printoptions(threshold=8):
        shown = repr(jax.tree.map(lambda x: x if x.ndim else x.item(), point))
    return StartError(
        f"The value of logdensity is not finite {where}: it is {value} at {shown}. Check "
        f"{listed(suspects if len(suspects) else names)}: give init a value where the density is "
        f"positive, and declare bounds in constraints=.{rounding}",
        point,
    )


def _evaluate(model: Model, position: np.ndarray, differentiate: bool) -> tuple[float, np.ndarray]:
    def evaluate(data: Data, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        density = model.density(data)
        return value_and_grad(density, x) if differentiate else (density(x), 0 * x)

    value, gradient = Program(evaluate, model.data, position)(model.data, position)
    return float(value), np.asarray(gradient)

"""Adaptive rejection sampling of a log-concave density of one number."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcjax._util import precision
from mcjax._util.arguments import as_count
from mcjax._util.jax_settings import entry_point
from mcjax.diagnosis import warn_unless_ok
from mcjax.distributions.uniforms import draw_uniforms
from mcjax.errors import DensityError
from mcjax.independent import batches
from mcjax.independent.accepting import (
    BoundExceededError,
    Quota,
    RejectionResult,
    Trials,
    accept_until,
    doubted,
)
from mcjax.independent.batches import Stream, wrap_key
from mcjax.independent.bisection import at_every_scale
from mcjax.independent.box import as_interval
from mcjax.independent.resolution import scalar_problems
from mcjax.jaxpr.program import Program
from mcjax.kernels.envelope import Envelope, slack
from mcjax.kernels.noise import SEED_SIZE
from mcjax.kernels.refinement import Search, first_knot, refine, with_slope
from mcjax.target.data import Data
from mcjax.target.user_code import require_point_function, scalar_function

# The envelope is tightened until this many draws in a row pass, and is then used in bulk.
STREAK, MAX_KNOTS = 200, 64
NUM_PROBES = 2048
# Probes with less mass around them than exp(-NEGLIGIBLE) of the whole cannot affect the draws.
NEGLIGIBLE = 30.0
PROPOSALS_PER_DRAW = 100


@entry_point
def adaptive_rejection_sample(
    logdensity: Callable[..., Any],
    *,
    key: Any,
    num_samples: int,
    lower: float = -np.inf,
    upper: float = np.inf,
    derivative_free: bool = False,
    data: Any = None,
    progress: bool | None = None,
) -> RejectionResult:
    """Exact, independent draws from a log-concave density, with no proposal to choose.

    >>> adaptive_rejection_sample(lambda x: -x**4, key=0, num_samples=1000).draws.shape
    (1000,)

    Args:
        logdensity: of one number, and `data` if given. It need not be normalised. Where it
            is NaN, as log(x) is below zero, the support has ended.
        key: an int or a JAX key.
        num_samples: exactly how many draws to return.
        lower: the start of the support, or where to truncate it.
        upper: its end.
        derivative_free: build the envelope from chords, not from autodiff tangents.
        data: passed to `logdensity` as a second argument.
        progress: whether to show a bar; by default, in a terminal or notebook.
    """
    require_point_function("logdensity", logdensity, data)
    count, stream, inputs = as_count("num_samples", num_samples), Stream(key), Data.read(data)

    def density(x: Array, data: Data) -> Array:
        return scalar_function("logdensity", data.bind(logdensity))(x).astype(x.dtype)

    def trials(size: int, words: Array, envelope: Envelope, data: Data) -> Trials:
        first, second = (draw_uniforms(wrap_key(x), (size,)).below for x in words[:2])
        x, ceiling = jax.lax.optimization_barrier(envelope.draw(first, second))
        height = jax.vmap(density, (0, None))(x, data)
        log_chance = jnp.where(jnp.isfinite(height), height - ceiling, -jnp.inf)
        return Trials.decide(words[2], x, log_chance, slack(ceiling))

    def batch(index: int) -> Trials:
        return program(stream.words(index, 6).reshape(3, 2), envelope, inputs)

    support, dtype = as_interval(lower, upper), jnp.result_type(float)
    batches.require_room("num_samples", count, np.empty(1, dtype))
    envelope = _fit_envelope(density, inputs, support, derivative_free, stream.branch(0))
    size, words = batches.batch_size_for(1.1 * count), np.zeros((3, 2), np.uint32)
    program, size = batches.fit_program(trials, size, words, envelope, inputs)
    quota = Quota(count, PROPOSALS_PER_DRAW * count + size)
    try:
        result = accept_until(quota, batch, size, float(envelope.log_mass), progress)
    except BoundExceededError:
        raise _not_log_concave() from None
    evaluate = batches.on_host(density, np.zeros(precision.NUM_PROBES, dtype), inputs)
    result = doubted(result, scalar_problems(evaluate, result.draws))
    warn_unless_ok(result.diagnosis)
    return result


def _fit_envelope(
    density: Callable[[Array, Data], Array],
    data: Data,
    support: tuple[float, float],
    derivative_free: bool,
    stream: Stream,
) -> Envelope:
    def fit(
        seed: Array, probes: Array, limits: Array, data: Data
    ) -> tuple[Search, Envelope, Array]:
        heights = batches.map_points(lambda x: density(x, data), probes, 256)
        heights = jnp.where(jnp.isfinite(heights), heights, -jnp.inf)
        # The mass about a probe, not its height, so as not to start in the last digits of a wall.
        log_masses = heights + jnp.log(abs(jnp.gradient(probes)))  # type: ignore[arg-type]
        start = probes[log_masses.argmax()]
        evaluate = with_slope(lambda x: density(x, data), derivative_free)
        search = refine(evaluate, first_knot(evaluate, start, limits, MAX_KNOTS), seed, STREAK)
        envelope = Envelope.over(search.knots)
        above = heights > jax.vmap(envelope.at)(probes) + slack(heights)
        return search, envelope, (above & (log_masses > envelope.log_mass - NEGLIGIBLE)).any()

    rungs = at_every_scale(*support, per_octave=4)[1:-1]
    probes = rungs[np.linspace(0, len(rungs) - 1, NUM_PROBES).round().astype(int)]
    seed = stream.generator().random(SEED_SIZE).astype(rungs.dtype)
    arguments = seed, probes, np.array(support, rungs.dtype), data
    try:
        program = Program(fit, *arguments)
    except DensityError:
        raise
    except (ValueError, NotImplementedError) as error:
        if derivative_free:
            raise
        raise DensityError(
            f"logdensity failed, or cannot be differentiated ({error}). Try derivative_free=True."
        ) from error
    search, envelope, is_pierced = program(*arguments)
    _require_success(jax.device_get(search), bool(is_pierced))
    return envelope


def _require_success(search: Search, is_pierced: bool) -> None:
    knots, finished = search.knots, search.streak >= STREAK
    if knots.size == 0:
        raise DensityError(
            "logdensity is -inf or NaN at every point tried. Pass lower and upper close to its "
            "support."
        )
    if knots.slope is not None and not np.isfinite(knots.slope[: knots.size]).all():
        raise DensityError("The derivative of logdensity is not finite. Pass derivative_free=True.")
    if not search.is_concave or (finished and is_pierced):
        raise _not_log_concave()
    if not finished:
        raise DensityError(
            "logdensity has no finite integral, or is too narrow for floats at its location. "
            f"Check its signs, pass lower and upper, or centre it near zero.{_rounding_advice()}"
        )


def _not_log_concave() -> DensityError:
    return DensityError(
        "logdensity is not log-concave, which adaptive rejection needs. Use ARMS, as in "
        "mcjax.sample(..., kernel=mcjax.kernels.arms(lower, upper)), or "
        f"mcjax.inverse_cdf_sample(logdensity=...).{_rounding_advice()}"
    )


def _rounding_advice() -> str:
    if jnp.result_type(float).itemsize == 8:
        return ""
    return f" Rounding in float32 can also cause this. {precision.ENABLE_FLOAT64}, to rule it out."

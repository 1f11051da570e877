"""Non-reversible parallel tempering (Geyer 1991; Syed et al. 2022, arXiv:1905.02939)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcjax._util.arguments import as_count, as_positive
from mcjax.diagnosis import Diagnosis, Problem
from mcjax.errors import ArgumentError
from mcjax.kernels.base import Kernel
from mcjax.kernels.block import Derived
from mcjax.kernels.inner import (
    map_copies,
    repeated_noise,
    require_kernel,
    split_noise,
    start_afresh,
    total_noise,
)
from mcjax.kernels.noise import Noise, NoiseShape
from mcjax.kernels.tuners.base import Tuner
from mcjax.kernels.tuners.tempering import RUNG_PREFIX, TemperingTuner
from mcjax.state import Info, State, Tuning
from mcjax.storage.codec import stored
from mcjax.target.density import Density
from mcjax.target.layout import Layout

# Chains cross a barrier of about this many units of log-density.
DEFAULT_MAX_TEMPERATURE = 1e4
MAX_DEFAULT_RUNGS = 64
# Where a replica is on its round trip: yet to be cold, cold since it was hot, hot since cold.
UNSTARTED, RISING, FALLING = np.arange(3, dtype=np.int32)
# Each round trip brings about one independent choice of mode, so fewer cannot weigh the modes.
MIN_ROUND_TRIPS = 100
# Each round trip that warm-up left out takes this many in sampling, to dilute the early draws.
DILUTION = 20
# Neighbours that swap less often than this are a gap, which a longer run hardly mends.
GAP_SWAP_RATE = 0.02


@stored("beta", "tuning")
class Rungs(NamedTuple):
    """`Tuning.extra`: inverse temperatures, falling from 1, and the rungs' `Tuning`s, stacked."""

    beta: Any
    tuning: Tuning


@stored("hot", "leg", "trips")
class Replicas(NamedTuple):
    """`State.extra`: the hot rungs' untempered states, each rung's leg, and the trips so far."""

    hot: State
    leg: Array
    trips: Array


@dataclass(frozen=True, eq=False)
class Tempered(Kernel):
    """See `tempered`."""

    kernel: Kernel
    temperatures: np.ndarray | None
    num_rungs: int | None
    max_temperature: float | None
    uses_gradient: bool = False
    moves_integers: bool = False

    def start(self, density: Density, position: Array) -> State:
        cold, count = start_afresh(self.kernel, density, position), len(self.ladder(density.layout))
        hot = jax.tree.map(lambda x: jnp.broadcast_to(x, (count - 1, *x.shape)), cold)
        return cold._replace(extra=Replicas(hot, jnp.full(count, UNSTARTED), jnp.int32(0)))

    def transition(
        self, noise: Noise, density: Density, state: State, tuning: Tuning
    ) -> tuple[State, Info]:
        betas, tunings = tuning.extra
        inner_noise, own_noise = split_noise(noise, self._noise_shapes(density.layout))

        def move(noise: Noise, beta: Array, state: State, tuning: Tuning) -> tuple[State, Info]:
            heated = Derived.of(lambda x: beta * density(x), density.layout, density.data)
            moved, info = self.kernel.transition(noise, heated, _scaled(state, beta), tuning)
            seen = {"_position": moved.position, "_logdensity": moved.logdensity}
            if self.uses_gradient:
                seen["_gradient"] = moved.gradient
            return _scaled(moved, 1 / beta), info | seen

        cold, (hot, leg, trips) = state._replace(extra=None), state.extra
        states = jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs]), cold, hot)
        states, infos = map_copies(move, inner_noise, len(betas), betas, states, tunings)
        source, leg, swap_info = _swap(own_noise.uniform, betas, states.logdensity, leg)

        info = {name: x[0] for name, x in infos.items() if not name.startswith("_")}
        info |= {RUNG_PREFIX + name: x for name, x in infos.items()} | swap_info
        info["max_temperature"] = 1 / jnp.asarray(betas[-1])
        info["n_steps"] = infos.get("n_steps", jnp.ones(len(betas), np.int32)).sum(dtype=np.int32)
        cold, hot = (jax.tree.map(lambda x, i=i: x[i], states) for i in (source[0], source[1:]))
        return cold._replace(extra=Replicas(hot, leg, trips + info["round_trips"])), info

    def noise_shape(self, layout: Layout) -> NoiseShape:
        return total_noise(self._noise_shapes(layout))

    def initial_tuning(self, layout: Layout) -> Tuning:
        betas, inner = 1 / self.ladder(layout), self.kernel.initial_tuning(layout)
        stacked = jax.tree.map(lambda x: np.stack([x] * len(betas)), inner)
        rungs = Rungs(betas.astype(layout.dtype), stacked)
        return super().initial_tuning(layout)._replace(extra=rungs)

    def make_tuner(self, layout: Layout, state: State) -> Tuner:
        ladder, cold = self.ladder(layout), state._replace(extra=None)
        return TemperingTuner.for_kernel(
            self,
            layout,
            state,
            parts=[self.kernel.make_tuner(layout, cold) for _ in ladder],
            hottest=float(ladder[-1]) if self.temperatures is None else None,
            may_fall_short=self.max_temperature is None,
        )

    def diagnose(self, first: State, last: State, stats: Info) -> tuple[Diagnosis, float]:
        rates = stats["swap_rate"].mean((0, 1), dtype=float)
        trips = int((last.extra.trips - first.extra.trips).sum())
        if trips < MIN_ROUND_TRIPS:
            return Diagnosis((_too_few_trips(trips, rates),)), MIN_ROUND_TRIPS / max(trips, 1)
        # The ladder holds the modes in their true shares only once all its replicas have been hot.
        missing = len(rates) + 1 - first.extra.trips.mean()
        if (shortfall := DILUTION * missing * len(first.position) / trips) > 1:
            return Diagnosis((_unsettled(first.extra.trips.mean(), len(rates) + 1),)), shortfall
        note = (
            f"{len(rates) + 1} rungs reached temperature {stats['max_temperature'].max():,.4g}. "
            f"Neighbours swapped at rates of {rates.min():.2f} to {rates.max():.2f}, and replicas "
            f"made {trips:,} round trips."
        )
        return Diagnosis(notes=(note,)), 0.0

    def ladder(self, layout: Layout) -> np.ndarray:
        """The temperatures that were given, or a geometric first guess."""
        if self.temperatures is not None:
            return self.temperatures
        hottest = self.max_temperature or DEFAULT_MAX_TEMPERATURE
        # On a normal target, the rates of refused swaps add up to about this. Trips are
        # cheapest when each pair of neighbours refuses half.
        barrier = math.sqrt(layout.size / (2 * math.pi)) * math.log(hottest)
        count = self.num_rungs or min(1 + math.ceil(2 * barrier), MAX_DEFAULT_RUNGS)
        return np.geomspace(1, hottest, count)

    def _noise_shapes(self, layout: Layout) -> list[NoiseShape]:
        count = len(self.ladder(layout))
        return [
            repeated_noise(self.kernel.noise_shape(layout), count),
            NoiseShape(uniform=count - 1),
        ]

    def _draws_exactly(self, layout: Layout) -> np.ndarray:
        return self.kernel._draws_exactly(layout)

    def _supports(self, layout: Layout) -> list[Any]:
        return self.kernel._supports(layout)

    def _fixed_proposals(self, layout: Layout) -> list[Callable[[Array], Array]]:
        return self.kernel._fixed_proposals(layout)

    def _read_position(self, position: Any, data: Any) -> Any:
        return self.kernel._read_position(position, data)


def _too_few_trips(trips: int, rates: np.ndarray) -> Problem:
    cause = (
        f"replicas made only {trips} round trips from the cold rung to the hottest and back, "
        "so modes may be missing or have the wrong weights."
    )
    if rates[gap := int(rates.argmin())] < GAP_SWAP_RATE:
        cause = f"rungs {gap} and {gap + 1} swap at a rate of {rates[gap]:.2g}, and {cause}"
        remedy = "Raise num_rungs, or leave the ladder to be tuned."
    else:
        remedy = "Run longer, or use a kernel that mixes faster on each rung, such as hmc()."
    remedy += " Power-law tails are improper when hot: set max_temperature below the power."
    return Problem("ladder", "the ladder", cause, remedy)


def _unsettled(trips: float, num_rungs: int) -> Problem:
    cause = (
        f"warm-up ended after {trips:.1f} round trips in each chain, fewer than its {num_rungs} "
        "rungs, so the draws may still favour the mode in which the chains began."
    )
    remedy = "Leave out num_warmup and max_seconds, or draw more with Result.extend."
    return Problem("ladder", "the ladder", cause, remedy)


def _scaled(state: State, factor: Array) -> State:
    gradient = None if state.gradient is None else factor * state.gradient
    return State(state.position, factor * state.logdensity, gradient)


def _swap(uniform: Array, betas: Array, logdensity: Array, leg: Array) -> tuple[Array, Array, Info]:
    """Offer swaps to the even pairs and then the odd, so that a replica keeps its direction.

    Returns the rung from which each rung takes its state, their legs, and statistics.
    """
    rung = np.arange(len(betas), dtype=np.int32)
    source, rate, trips = jnp.asarray(rung), jnp.zeros_like(uniform), jnp.int32(0)
    for parity in (0, 1):
        offered = rung[:-1] % 2 == parity
        probability = jnp.exp(jnp.minimum(-jnp.diff(betas) * jnp.diff(logdensity), 0))
        rate = jnp.where(offered, probability, rate)
        swaps = offered & (uniform < probability)
        with_hotter, with_colder = jnp.pad(swaps, (0, 1)), jnp.pad(swaps, (1, 0))
        source, logdensity, leg = (
            jnp.where(with_hotter, jnp.roll(x, -1), jnp.where(with_colder, jnp.roll(x, 1), x))
            for x in (source, logdensity, leg)
        )
        trips += leg[0] == FALLING
        leg = jnp.where(rung == 0, RISING, leg)
        leg = jnp.where((rung == rung[-1]) & (leg == RISING), FALLING, leg)
    return source, leg, {"swap_rate": rate.astype(np.float32), "round_trips": trips}


def tempered(
    kernel: Kernel,
    *,
    num_rungs: int | None = None,
    max_temperature: float | None = None,
    temperatures: Any = None,
) -> Kernel:
    """Parallel tempering, for a target with separated modes.

    Each chain runs `kernel` on a ladder of densities, the unconstrained target to the power
    1 / temperature, and swaps states between neighbours. The draws are those of the cold rung.
    Warm-up tunes each rung's kernel, and spaces the rungs so that all pairs swap equally often.

    Args:
        kernel: moves each rung.
        num_rungs: by default enough for about half of the swaps to pass, and at most 64.
        max_temperature: about the highest barrier, in log-density, that chains must cross.
            Left out it is 10,000, or as near to that as the rungs can reach and still swap.
        temperatures: the whole ladder, rising from 1, in place of the other two.
    """
    require_kernel("kernel", kernel)
    if kernel._restates_target:
        raise ArgumentError(
            "kernel has an exact conditional, a site_logdensity or slice ends, which describe "
            "the target but not its heated copies. Use kernels that need only the joint "
            "density, such as slice_sampler() or enumeration(...)."
        )
    if temperatures is not None:
        if num_rungs is not None or max_temperature is not None:
            raise ArgumentError(
                "temperatures already sets num_rungs and max_temperature. Leave those out."
            )
        temperatures = _read_ladder(temperatures)
    if num_rungs is not None:
        num_rungs = as_count("num_rungs", num_rungs, minimum=2)
    if max_temperature is not None:
        max_temperature = as_positive("max_temperature", max_temperature)
        if max_temperature <= 1:
            raise ArgumentError(f"max_temperature is {max_temperature}. Pass a number above 1.")
    settings = temperatures, num_rungs, max_temperature
    return Tempered(kernel, *settings, kernel.uses_gradient, kernel.moves_integers)


def _read_ladder(temperatures: Any) -> np.ndarray:
    ladder = np.array(temperatures)
    is_list = ladder.dtype.kind in "iuf" and ladder.ndim == 1 and len(ladder) > 1
    if not (is_list and ladder[0] == 1 and (np.diff(ladder) > 0).all() and ladder[-1] < np.inf):
        raise ArgumentError(
            f"temperatures is {temperatures!r}. Pass two or more finite numbers that rise from 1, "
            "such as [1, 3, 10, 30]."
        )
    return ladder.astype(float)

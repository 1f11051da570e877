"""The tuner of parallel tempering: a tuner for each rung, and the spacing of the rungs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import jax
import numpy as np

from mcjax.geometry.lanczos import Evaluate
from mcjax.kernels.tuners.base import Tuner
from mcjax.kernels.tuners.composite import CompositeTuner
from mcjax.state import Transitions, Tuning

# Marks the statistics of all the rungs, which only this tuner reads.
RUNG_PREFIX = "_rungs."
# Unless the user set the top temperature, it is lowered until neighbours swap at least this often.
MIN_SWAP_RATE = 0.3


@dataclass
class TemperingTuner(CompositeTuner):
    """Has a part for each rung.

    Attributes:
        hottest: the temperature that the top rung aims for; None if the ladder was given.
        may_fall_short: whether the top may stay below that.
        trips: round trips so far, for each chain on average.
    """

    hottest: float | None = None
    may_fall_short: bool = False
    trips: float = 0.0

    @property
    def tuning(self) -> Tuning:
        rungs = self.current.extra._replace(tuning=_stacked([part.tuning for part in self.parts]))
        return self.current._replace(extra=rungs)

    def views(self, transitions: Transitions) -> Iterator[tuple[Tuner, Transitions]]:
        named = {name: x for name, x in transitions.info.items() if name.startswith(RUNG_PREFIX)}
        for rung, part in enumerate(self.parts):
            info = {name.removeprefix(RUNG_PREFIX): x[:, :, rung] for name, x in named.items()}
            yield (
                part,
                Transitions(info["_position"], info["_logdensity"], info.get("_gradient"), info),
            )

    def update(self, transitions: Transitions, healthy: np.ndarray) -> None:
        super().update(transitions, healthy)
        self.trips += float(transitions.info["round_trips"].sum(0).mean())

    def refit(self, window: Transitions, healthy: np.ndarray, evaluate: Evaluate | None) -> float:
        change = super().refit(window, healthy, evaluate)
        if self.is_searching:  # swap rates mean nothing until the rungs have found their mass
            return change
        if self.hottest is not None:
            old = self.current.extra.beta
            rates = window.info["swap_rate"][:, healthy].mean((0, 1), dtype=float)
            new = respaced(old, rates, self.hottest, self.may_fall_short).astype(old.dtype)
            self.current = self.current._replace(extra=self.current.extra._replace(beta=new))
            change = max(change, float(np.exp(np.abs(np.log(new / old)).max() / 2)))
        # Modes have their true weights only once every replica has been hot and come back.
        return change if self.trips >= len(self.parts) else math.inf


def respaced(
    beta: np.ndarray, rates: np.ndarray, hottest: float, may_fall_short: bool
) -> np.ndarray:
    """Inverse temperatures at which all neighbours should swap equally often."""
    heat = -np.log(beta.astype(float))
    reach = np.cumsum([0, *map(_distance, np.nan_to_num(rates))])
    if (missing := math.log(hottest) - heat[-1]) > 0:
        heat, reach = np.append(heat, heat[-1] + missing), np.append(reach, reach[-1])
        reach[-1] *= heat[-1] / heat[-2]
    total = reach[-1]
    if may_fall_short:
        total = min(total, len(rates) * _distance(MIN_SWAP_RATE))
    return np.exp(-np.interp(np.linspace(0, total, len(beta)), reach, heat))


def _distance(rate: float) -> float:
    # Between two rungs with normal log-densities, this is proportional to their spacing.
    return -NormalDist().inv_cdf(min(max(rate, 1e-4), 0.99) / 2)


def _stacked(tunings: list[Any]) -> Any:
    """Add a rung axis, which for step sizes comes after the chain axis."""

    def stack(*nodes: Tuning) -> Tuning | np.ndarray:
        if not isinstance(nodes[0], Tuning):
            return np.stack(nodes)
        step_size = np.stack([node.step_size for node in nodes], axis=1)
        metric, extra = _stacked([(node.metric, node.extra) for node in nodes])
        return Tuning(step_size, metric, extra)

    return jax.tree.map(stack, *tunings, is_leaf=lambda node: isinstance(node, Tuning))

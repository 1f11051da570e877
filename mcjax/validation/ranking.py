"""Rank the values that made a data set among the draws of its fit."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.checks.mixing import MIN_ESS
from mcjax.diagnostics.ess import ess_bulk
from mcjax.engine.many.batches import Fit
from mcjax.jaxpr.program import Program
from mcjax.target.layout import Layout

# A truth is ranked among at most so many draws, each of which stands for so many effective ones.
NUM_RANKED, ESS_PER_RANKED = 127, 3


class Ranker:
    """Ranks a model's variables, and its log-density, for any of its data sets.

    Attributes:
        layout: of the variables. The log-density comes after them.
    """

    def __init__(self, model_for: Callable[[Any], Any], position: Any, data_set: Any) -> None:
        self._positions = positions = Layout.of(position)

        def quantities(flat: jax.Array, data_set: Any) -> jax.Array:
            model, position = model_for(data_set), positions.unflatten(flat)
            values = jax.tree.map(jnp.asarray, model.track(position))
            self.layout = Layout.of(jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), values))
            scalars = [*map(jnp.ravel, jax.tree.leaves(values)), model.logdensity(position)[None]]
            return jnp.concatenate(scalars, dtype=positions.dtype)

        points = jax.ShapeDtypeStruct((1 + NUM_RANKED, positions.size), positions.dtype)
        self._program = Program(jax.vmap(quantities, (0, None)), points, data_set)

    def is_possible(self, position: Any, data_set: Any) -> bool:
        """Whether the log-density is finite there."""
        return bool(np.isfinite(self._at(self._positions.flatten(position)[None], data_set)[0, -1]))

    def ranks(
        self,
        truth: Any,
        fit: Fit,
        data_set: Any,
        target_ess: float | None,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """For each quantity, a number that is uniform on (0, 1) if the fit is right.

        That holds only among independent draws, so they are thinned to fewer than their ESS.
        """
        draws = self._positions.flatten(fit.draws)
        flat = draws.reshape(-1, draws.shape[-1])
        ess = target_ess or MIN_ESS  # which the diagnosis vouches for
        if not fit.diagnosis.ok or ess < ESS_PER_RANKED * NUM_RANKED:
            ess = np.fmin.reduce(ess_bulk(draws), initial=len(flat))
        count = int(np.clip(ess / ESS_PER_RANKED, 1, min(NUM_RANKED, len(flat))))
        thinned = flat[(2 * np.arange(count) + 1) * len(flat) // (2 * count)]
        values = self._at(np.vstack([self._positions.flatten(truth), thinned]), data_set)
        true, drawn = values[0], values[1:]
        # The truth takes a random place among its ties, and within the step that its rank spans.
        places = (drawn < true).sum(0) + rng.random(len(true)) * ((drawn == true).sum(0) + 1)
        return np.where(np.isnan(true), np.nan, places / (count + 1))

    def _at(self, points: np.ndarray, data_set: Any) -> np.ndarray:
        padded = np.pad(points, [(0, 1 + NUM_RANKED - len(points)), (0, 0)], "edge")
        return np.asarray(self._program(padded, data_set))[: len(points)]

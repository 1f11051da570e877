"""Fit a model again without some observations, and score those."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from mcjax.diagnosis import Diagnosis, Problem
from mcjax.engine.many.batches import Batches
from mcjax.validation import failures
from mcjax.validation.likelihood import Likelihood
from mcjax.validation.paths import Path
from mcjax.validation.scores import Scores, held_out

# Each round halves the gaps of a path. So many suffice for an outlier a million sds away.
MAX_ROUNDS = 6
# So many observations may get a path that costs further fits. If more need one, the model's
# predictions call for more draws, and not for special care.
MAX_COSTLY_PATHS = 20


class Refit(NamedTuple):
    """A posterior without a fold, but that one of its observations may keep a weight."""

    name: str
    fold: np.ndarray
    observation: int = 0
    weight: float = 0.0


class Refitter:
    """Improves `scores` in place, and remembers the refits that failed.

    Attributes:
        count: the refits that have been made.
        is_refitted: which observations have a score from a refit.
    """

    def __init__(
        self, likelihood: Likelihood, draws: Any, batches: Batches, scores: Scores
    ) -> None:
        """`draws` are those of the fit to all the data."""
        self._likelihood, self._draws, self._batches = likelihood, draws, batches
        self._scores = scores
        self._failures: dict[str, Diagnosis] = {}
        self._num_asked = self.count = 0
        self.is_refitted = np.zeros(likelihood.count, bool)

    def leave_out(self, refits: list[Refit]) -> None:
        """Score the observations of each fold under the posterior without it."""
        free: list[Path] = []
        costly: list[Path] = []
        for refit, draws in self._fitted("refitting", refits):
            for block, terms in self._likelihood.in_blocks(draws, refit.fold):
                scores = held_out(terms)
                self._scores.put(block, scores)
                self.is_refitted[block] = True
                # The other end of a single observation's path is the fit to all the data.
                is_single = len(refit.fold) == 1
                (free if is_single else costly).extend(
                    Path(block[i], refit.fold, {0.0: terms[..., i].copy()})
                    for i in np.flatnonzero(scores.is_unreliable | is_single)
                )
                costly.sort(key=lambda path: -np.fmin(self._scores.error[path.observation], np.inf))
                del costly[MAX_COSTLY_PATHS:]
        if free:
            ends = self._likelihood.at(self._draws, np.array([x.observation for x in free]))
            for path, terms in zip(free, np.moveaxis(ends, -1, 0), strict=True):
                path.terms[1.0] = terms
        self._follow(free + costly)

    def problems(self) -> tuple[Problem, ...]:
        found = failures.summed_up(self._failures, "the refit without")
        if stop := self._batches.cut_short:
            return (failures.unfinished(stop, self._num_asked - self.count), *found)
        return found

    def _follow(self, paths: list[Path]) -> None:
        """Fit the posteriors that the paths lack, and score their observations by them."""
        by_observation = {path.observation: path for path in paths}
        tried: set[tuple[int, float]] = set()
        for _ in range(MAX_ROUNDS):
            wanted = {(x.observation, weight) for x in paths for weight in x.wanted()} - tried
            tried |= wanted
            refits = [self._step(by_observation[i], weight) for i, weight in sorted(wanted)]
            paths = [by_observation[i] for i in sorted({i for i, _ in wanted})]
            for refit, draws in self._fitted("bridging", refits):
                terms = self._likelihood.at(draws, np.array([refit.observation]))
                by_observation[refit.observation].terms[refit.weight] = terms[..., 0]
        for observation, path in by_observation.items():
            if score := path.score():
                value, error, is_unreliable = score
                self._scores.put(observation, Scores(value, error, 0.0, is_unreliable))

    def _step(self, path: Path, weight: float) -> Refit:
        name = self._likelihood.named([path.observation])
        name = f"some of {name}" if len(path.fold) == 1 else f"the others in the fold of {name}"
        return Refit(name, path.fold, path.observation, weight)

    def _fitted(self, phase: str, refits: list[Refit]) -> Iterator[tuple[Refit, Any]]:
        """Each refit that has draws, with those."""

        def weights_for(numbers: np.ndarray) -> np.ndarray:
            weights = self._likelihood.weights(len(numbers))
            for row, number in zip(weights, numbers, strict=True):
                refit = refits[number]
                row[refit.fold] = 0
                row[refit.observation] += refit.weight
            return weights

        self._num_asked += len(refits)
        init = jax.tree.map(lambda x: x[0, -1], self._draws)
        for fit in self._batches.fit(phase, [init] * len(refits), weights_for):
            self.count += 1
            if not fit.diagnosis.ok:
                self._failures[refits[fit.number].name] = fit.diagnosis
            if fit.draws is not None:
                yield refits[fit.number], fit.draws

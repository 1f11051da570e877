"""The tuners of kernels that are made of other kernels, such as Gibbs sampling."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from mcjax.geometry.lanczos import Evaluate
from mcjax.kernels.inner import unprefixed
from mcjax.kernels.tuners.base import Tuner
from mcjax.state import Transitions, Tuning


@dataclass
class CompositeTuner(Tuner, ABC):
    """Passes every call on to its `parts`, each with its own view of the transitions."""

    parts: list[Tuner] = field(default_factory=list)

    def __post_init__(self) -> None:
        for part in self.parts:
            part.keep_moves()

    @abstractmethod
    def views(self, transitions: Transitions) -> Iterator[tuple[Tuner, Transitions]]:
        """Each part that has something to learn, with the transitions of its own kernel."""

    @property
    def has_seen_failures(self) -> bool:
        return any(part.has_seen_failures for part in self.parts)

    @property
    def handles_failures(self) -> bool:
        return all(part.handles_failures for part in self.parts if part.has_seen_failures)

    def update(self, transitions: Transitions, healthy: np.ndarray) -> None:
        for part, view in self.views(transitions):
            part.update(view, healthy)

    def refit(self, window: Transitions, healthy: np.ndarray, evaluate: Evaluate | None) -> float:
        views = [(part, view) for part, view in self.views(window) if len(view.position) > 1]
        return max((part.refit(view, healthy, None) for part, view in views), default=1.0)

    def end_search(self, healthy: np.ndarray) -> None:
        super().end_search(healthy)
        for part in self.parts:
            part.end_search(healthy)

    def copy_chains(self, source: np.ndarray) -> None:
        for part in self.parts:
            part.copy_chains(source)


@dataclass
class GibbsTuner(CompositeTuner):
    """Has a part, a label and the coordinates of each block."""

    labels: list[str] = field(default_factory=list)
    coordinates: list[np.ndarray] = field(default_factory=list)

    @property
    def tuning(self) -> Tuning:
        return self.current._replace(extra=tuple(part.tuning for part in self.parts))

    def views(self, transitions: Transitions) -> Iterator[tuple[Tuner, Transitions]]:
        for number, part in enumerate(self.parts):
            if not (info := unprefixed(self.labels[number], transitions.info)):
                continue
            position = transitions.position[..., self.coordinates[number]]
            view = Transitions(position, transitions.logdensity, info.get("_gradient"), info)
            if "block" in transitions.info:  # a random scan, in which all chains pick alike
                view = view.draws(transitions.info["block"][:, 0] == number)
            if len(view.position):
                yield part, view

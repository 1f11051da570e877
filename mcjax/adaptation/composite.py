"""The tuner of a kernel that is made of other kernels, each with a tuner of its own."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from mcjax.adaptation.record import Record
from mcjax.adaptation.tuner import Tuner


@dataclass
class CompositeTuner(Tuner, ABC):
    """Passes every call on to its `parts`, each with its own view of the record."""

    parts: list[Tuner] = field(default_factory=list)

    def __post_init__(self) -> None:
        for part in self.parts:
            part.become_part()

    @abstractmethod
    def views(self, record: Record) -> Iterator[tuple[Tuner, Record]]:
        """Each part that has something to learn, and the record as its kernel would leave it."""

    @property
    def wary(self) -> bool:
        return any(part.wary for part in self.parts)

    @property
    def assured(self) -> bool:
        return all(part.assured for part in self.parts if part.wary)

    def adjust(self, record: Record, pool: np.ndarray) -> None:
        for part, view in self.views(record):
            part.adjust(view, pool)

    def refit(self, window: Record, pool: np.ndarray) -> float:
        views = [(part, view) for part, view in self.views(window) if len(view.position) > 1]
        return max((part.refit(view, pool) for part, view in views), default=1.0)

    def share(self, pool: np.ndarray) -> None:
        super().share(pool)
        for part in self.parts:
            part.share(pool)

    def copy_chains(self, source: np.ndarray) -> None:
        for part in self.parts:
            part.copy_chains(source)

"""The tuner of Gibbs sampling, which tunes each block by itself."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from mcjax.adaptation.composite import CompositeTuner
from mcjax.adaptation.record import Record
from mcjax.adaptation.tuner import Tuner, first_guess, tuner_for
from mcjax.kernels.base import State, Tuning
from mcjax.kernels.gibbs import Gibbs, info_of_block
from mcjax.target.layout import Layout


@dataclass
class BlocksTuner(CompositeTuner):
    """Has a part, a label and the coordinates of each block."""

    labels: list[str] = field(default_factory=list)
    coordinates: list[np.ndarray] = field(default_factory=list)

    @property
    def tuning(self) -> Tuning:
        return self.current._replace(extra=tuple(part.tuning for part in self.parts))

    def views(self, record: Record) -> Iterator[tuple[Tuner, Record]]:
        for number, part in enumerate(self.parts):
            if not (info := info_of_block(record.info, self.labels[number])):
                continue
            position = record.position[..., self.coordinates[number]]
            view = Record(position, record.logdensity, info.get("_gradient"), info)
            if "block" in record.info:  # a random scan, in which all chains pick alike
                view = view.draws(record.info["block"][:, 0] == number)
            if len(view.position):
                yield part, view


@tuner_for.register
def _(kernel: Gibbs, layout: Layout, state: State) -> Tuner:
    blocks = kernel.blocks(layout)
    coordinates = [block.coordinates for block in blocks]
    parts = [
        tuner_for(
            inner, block.layout, State(state.position[:, block.coordinates], state.logdensity)
        )
        for inner, block in zip(kernel.kernels, blocks, strict=True)
    ]
    guess = first_guess(kernel, layout, state)
    return BlocksTuner(*guess, parts=parts, labels=kernel.labels, coordinates=coordinates)

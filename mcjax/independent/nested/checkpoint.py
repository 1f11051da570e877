"""Keep the stage of a run in a folder, from which the same call goes on."""

import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from mcjax.errors import ArgumentError, StorageError
from mcjax.independent.nested.joint import Counts, Joint
from mcjax.independent.nested.points import Points
from mcjax.independent.nested.run import Stage
from mcjax.storage import archive, codec
from mcjax.storage.folder import Folder

KIND = "nested_checkpoint"
# The wait between writes is at least so many seconds, and so many times what the last write took.
SHORTEST_WAIT, WAIT_PER_COST = 1.0, 50
# A model is recognised by its values at so many stored points. Other machines round differently,
# so the values may differ by these powers of the dtype's precision.
NUM_PROBES, ABSOLUTE, RELATIVE = 16, 0.4, 0.7


class StageStore:
    """Reads and writes a folder that it has locked. With no folder, it keeps nothing.

    `facts` are the arguments that must not change, as JSON.
    """

    def __init__(self, folder: Folder | None, joint: Joint, facts: dict[str, Any]) -> None:
        self._folder, self._joint, self._facts = folder, joint, facts
        self._due, self._written = 0.0, 0

    def read(self) -> Stage:
        """The stored stage, or the first one if the folder is new."""
        if self._folder is None or not self._folder.has_head():
            return Stage()
        with self._folder.head() as file:
            if file.header["kind"] != KIND:
                raise StorageError(
                    f"{self._folder.path} holds a checkpoint that nested_sample did not write. "
                    "Pass another folder."
                )
            facts, tally = file.header["facts"], file.header["tally"]
            stage = codec.decode(file.header["stage"], file)
        for name, value in self._facts.items():
            if facts[name] != value:
                raise self._mismatch(f"{name} was {facts[name]}, and is {value}")
        self._require_same_model(stage.found[0] if stage.found else stage.search.live)
        self._joint.tally, self._written = Counts(**tally), stage.num_steps
        return stage

    def write(self, stage: Stage, tally: dict[str, Any], is_last: bool = False) -> None:
        """Write the stage, if it is new and either is the last or a write is due."""
        start = time.monotonic()
        if self._folder is None or stage.num_steps == self._written:
            return
        if start < self._due and not is_last:
            return
        arrays: dict[str, np.ndarray] = {}
        header = {"kind": KIND, "token": uuid.uuid4().hex, "facts": self._facts, "tally": tally}
        self._folder.write_head(header | {"stage": codec.encode(stage, "stage", arrays)}, arrays)
        now, self._written = time.monotonic(), stage.num_steps
        self._due = now + max(SHORTEST_WAIT, WAIT_PER_COST * (now - start))

    def _require_same_model(self, points: Points) -> None:
        order = points.log_likelihood.argsort()
        old = points.take(order[np.linspace(0, len(order) - 1, NUM_PROBES).astype(int)])
        new, eps = self._joint.evaluate(old.position), np.finfo(self._joint.layout.dtype).eps
        for name, was, now in (
            ("prior", old.log_prior, new.log_prior),
            ("log_likelihood", old.log_likelihood, new.log_likelihood),
        ):
            is_same = np.isclose(now, was, eps**RELATIVE, eps**ABSOLUTE)
            if not is_same.all():
                index = is_same.argmin()
                raise self._mismatch(
                    f"{name} gave {was[index]:.8g} at a point where it now gives {now[index]:.8g}"
                )

    def _mismatch(self, difference: str) -> ArgumentError:
        assert self._folder is not None
        return ArgumentError(
            f"The checkpoint in {self._folder.path} is of another call: {difference}. Make the "
            "same call, with the same data, or pass a new folder as checkpoint=."
        )


@contextmanager
def locked_folder(checkpoint: Any) -> Iterator[Folder | None]:
    """The folder that `checkpoint` names, with this run as its only writer."""
    if checkpoint is None:
        yield None
        return
    folder = Folder(archive.as_path("checkpoint", checkpoint))
    if not folder.has_head():
        folder.require_unused()
    with folder.locked():
        yield folder

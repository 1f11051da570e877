"""The checkpoint of `sample_many`: a head that describes the call, and files of finished data sets.

Each such file also holds the model's values at a few draws of each of its data sets. So a later
call notices a change to the model or the data, even if it touches only one data set.
"""

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from mcjax.engine import identity
from mcjax.engine.identity import Facts, Probes
from mcjax.engine.many.job import Job
from mcjax.engine.many.sampling import Finished
from mcjax.engine.results import MANY_CHECKPOINT, PART, overview, reading_part
from mcjax.errors import ArgumentError, StorageError
from mcjax.state import take
from mcjax.storage import archive, codec, stacked
from mcjax.storage.contents import RESUME
from mcjax.storage.folder import Folder, part_name
from mcjax.storage.stacked import StackedResults

# From the indices of some data sets and flat positions for each, to the model's values there.
Probe = Callable[[np.ndarray, np.ndarray], Probes]


@contextmanager
def resumed(folder: Folder, job: Job, probe: Probe) -> Iterator[list[StackedResults]]:
    """Hold a folder that is new or is this job's, and give the data sets that it has finished."""
    coordinator, (facts, probes) = job.call.coordinator, job.describe()

    def check() -> None:
        if not folder.has_head():
            folder.require_unused()

    def prepare() -> None:
        if not folder.has_head():
            arrays: dict[str, Any] = {}
            header = overview(MANY_CHECKPOINT, job.count, job.call.recorder.layout)
            header |= {"facts": facts, "probes": codec.encode(probes, "probes", arrays)}
            folder.write_head(header | {"token": uuid.uuid4().hex}, arrays)

    coordinator.once(check)
    with coordinator.locked(folder, prepare):
        with coordinator.together():
            _require_same_call(folder, facts, probes)
            parts = {path: _read_part(folder, path, probe) for path in folder.parts()}
        # A data set that was refused is tried again, as the model may have been mended for it.
        refused = [path for path, results in parts.items() if not results.num_chains]
        coordinator.once(lambda: folder.remove_parts(refused))
        coordinator.once(lambda: folder.sweep(()))
        yield [results for results in parts.values() if results.num_chains]


def write(folder: Folder, finished: Finished, probe: Probe) -> None:
    indices = finished.results.indices
    header, arrays = stacked.pack([finished.results])
    if finished.points is not None:
        header["probes"] = codec.encode(probe(indices, finished.points), RESUME + "probes", arrays)
    archive.write(folder.path / part_name(indices[0]), header | {"kind": PART}, arrays)


def _require_same_call(folder: Folder, facts: Facts, probes: Probes) -> None:
    with folder.head() as head:
        if head.header["kind"] != MANY_CHECKPOINT:
            raise StorageError(f"{folder.path} holds a checkpoint of sample. Pass another folder.")
        stored = head.header["facts"], codec.decode(head.header["probes"], head)
    if found := identity.call_differences(stored, (facts, probes)):
        raise _another_call(folder, found)


def _read_part(folder: Folder, path: Path, probe: Probe) -> StackedResults:
    """The data sets in one file, once the model is seen to give them the values that it did."""
    with reading_part(path) as file:
        (results,) = stacked.unpack(file)
        old = codec.decode(file.header.get("probes"), file)  # releases before 0.4 wrote none
    if old is None:
        return results
    try:
        new = probe(results.indices, old.position)
    except Exception as error:
        found = f"for data set {results.indices[0]}, the model now raises {error!r}"
        raise _another_call(folder, found) from error
    if old.differences(new):
        for place, index in enumerate(results.indices):
            if found := take(old, place).differences(take(new, place)):
                raise _another_call(folder, f"for data set {index}, {found}")
    return results


def _another_call(folder: Folder, difference: str) -> ArgumentError:
    return ArgumentError(
        f"The checkpoint in {folder.path} is that of another call. What differs: {difference}. "
        "Make the first call again to go on with it, or pass another folder."
    )

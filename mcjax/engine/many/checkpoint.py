"""The checkpoint of `sample_many`: a head that describes the call, and a file for each block."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mcjax.engine import identity
from mcjax.engine.identity import Facts, Probes
from mcjax.engine.many.job import Job
from mcjax.engine.results import MANY_CHECKPOINT, PART, overview, read_parts
from mcjax.errors import ArgumentError, StorageError
from mcjax.storage import archive, codec, stacked
from mcjax.storage.folder import Folder, part_name
from mcjax.storage.stacked import StackedResults


@contextmanager
def resumed(folder: Folder, job: Job) -> Iterator[list[StackedResults]]:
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
            _require_same(folder, facts, probes)
            finished = read_parts(folder)
        coordinator.once(lambda: folder.sweep(()))
        yield finished


def write(folder: Folder, block: StackedResults) -> None:
    header, arrays = stacked.pack([block])
    archive.write(folder.path / part_name(block.indices[0]), header | {"kind": PART}, arrays)


def _require_same(folder: Folder, facts: Facts, probes: Probes) -> None:
    with folder.head() as head:
        if head.header["kind"] != MANY_CHECKPOINT:
            raise StorageError(f"{folder.path} holds a checkpoint of sample. Pass another folder.")
        found = identity.differences(head.header["facts"], facts)
        found = found or codec.decode(head.header["probes"], head).differences(probes)
    if found:
        raise ArgumentError(
            f"The checkpoint in {folder.path} is that of another call. What differs: {found}. "
            "Make the first call again to go on with it, or pass another folder."
        )

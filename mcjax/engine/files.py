"""Read and write saved results, and read the folders of checkpoints."""

import dataclasses
import itertools
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mcjax._util import memory
from mcjax.engine.checkpoint import Checkpoint, unfinished
from mcjax.engine.draws.kept import DrawStore
from mcjax.engine.draws.store import VALUES
from mcjax.engine.results import MANY_CHECKPOINT, RESULTS
from mcjax.engine.snapshot import Snapshot
from mcjax.errors import StorageError
from mcjax.storage import archive, contents
from mcjax.storage.archive import Archive
from mcjax.storage.contents import RESUME, Output
from mcjax.storage.folder import Folder
from mcjax.target.deferred import POSITIONS


class Head(NamedTuple):
    """What the head of a checkpoint holds. The draws of its `output` are yet to be read."""

    output: Output
    snapshot: Snapshot
    checkpoint: Checkpoint

    def with_draws(self) -> Output:
        if self.output._values is None:
            return self.output
        folder = self.checkpoint.folder
        reader = _DrawReader(self.output, folder.path)
        for name in (name for chunk in self.checkpoint.chunks for name in chunk["files"]):
            with folder.chunk(name) as chunk:
                reader.read(chunk, slice(*chunk.header["chains"]), slice(*chunk.header["draws"]))
        return reader.output()


def write_result(path: Any, output: Output, snapshot: Snapshot | None) -> None:
    path = archive.as_path("path", path)
    if path.is_dir():
        raise StorageError(f"{path} is a folder. Pass the name of a file, such as 'run.npz'.")
    header, arrays = contents.pack_overview(output)
    header |= {"kind": "result", "resume": snapshot and snapshot.header}
    if output._values is not None:
        arrays |= contents.pack_draws(output)
    archive.write(path, header, arrays | (snapshot.arrays if snapshot else {}))


def holds_many(path: Any) -> bool:
    """Whether a file or a folder was written by `sample_many`."""
    path = archive.as_path("path", path)
    with Folder(path).head() if path.is_dir() else archive.reading(path) as file:
        return file.header["kind"] in (RESULTS, MANY_CHECKPOINT)


def read_result(path: Any) -> tuple[Output, Snapshot | None]:
    """What a saved file or the folder of a checkpoint holds."""
    path = archive.as_path("path", path)
    if path.is_dir():
        head = read_head(Folder(path))
        return head.with_draws(), head.snapshot
    with archive.reading(path) as file:
        if file.header["kind"] != "result":
            raise StorageError(f"{path} is only part of a checkpoint. Load its folder.")
        output, resume = contents.unpack_overview(file), file.header["resume"]
        if output._values is not None:
            reader = _DrawReader(output, path.parent)
            reader.read(file, slice(None), slice(None))
            output = reader.output()
        return output, resume and Snapshot(resume, _resume_arrays(file))


def read_head(folder: Folder) -> Head:
    """The head of a checkpoint. If a chunk is missing, the run goes back to the one before it."""
    with folder.head() as file:
        if file.header["kind"] == MANY_CHECKPOINT:
            raise StorageError(
                f"{folder.path} holds a checkpoint of sample_many. Pass another folder."
            )
        if file.header["kind"] == "nested_checkpoint":
            raise StorageError(
                f"{folder.path} holds a checkpoint of nested_sample. Repeat that call to read it."
            )
        listed = file.header["chunks"]
        whole = itertools.takewhile(
            lambda chunk: all((folder.path / name).exists() for name in chunk["files"]), listed
        )
        checkpoint = Checkpoint(folder, file.header["token"], tuple(whole))
        output = contents.unpack_overview(file)
        snapshot = Snapshot(file.header["resume"], _resume_arrays(file), checkpoint)
    if len(checkpoint.chunks) == len(listed):
        return Head(output, snapshot, checkpoint)

    numbers: dict[str, Any] = {"num_draws": 0, "num_divergences": 0, "acceptance_rate": math.nan}
    snapshot.header.update(sampling=None, is_finished=False)
    if checkpoint.chunks:
        with folder.chunk(checkpoint.chunks[-1]["files"][0]) as chunk:
            numbers = {name: chunk.header["numbers"][name] for name in contents.NUMBERS}
            snapshot.header.update(sampling=chunk.header["sampling"])
            snapshot.arrays.update(_resume_arrays(chunk))
    note = f"A chunk is missing from {folder.path}, so the draws from there on are left out."
    diagnosis = unfinished(numbers["num_draws"], note)
    return Head(dataclasses.replace(output, diagnosis=diagnosis, **numbers), snapshot, checkpoint)


class _DrawReader:
    """Gathers the draws of an output from archives."""

    def __init__(self, output: Output, folder: Path) -> None:
        self._output, self._folder, count = output, folder, output.num_chains
        self._store = DrawStore(count, slice(0, count), output._layout, memory.limit(), folder)
        self._store.open(output.num_draws, None)
        self._arrays = {VALUES: self._store.rows(VALUES, (), output._layout.dtype).swapaxes(0, 1)}
        self._filled = {VALUES: 0}

    def read(self, file: Archive, chains: slice, draws: slice) -> None:
        def place(name: str, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
            self._arrays[name] = self._store.rows(name, shape, dtype).swapaxes(0, 1)
            part = self._arrays[name][chains, draws]
            self._filled[name] = self._filled.get(name, 0) + math.prod(part.shape[:2])
            return part

        layout = self._output._layout
        contents.unpack_draws(file, layout, place(VALUES, (), layout.dtype), place)

    def output(self) -> Output:
        """The output with its draws, and with the statistics that every archive had."""
        total = self._output.num_chains * self._output.num_draws
        stats = {name: x for name, x in self._arrays.items() if self._filled[name] == total}
        if VALUES not in stats:
            raise StorageError(f"The checkpoint in {self._folder} is damaged: draws are missing.")
        values, positions = stats.pop(VALUES), stats.pop(POSITIONS, None)
        return dataclasses.replace(self._output, _values=values, _positions=positions, stats=stats)


def _resume_arrays(file: Archive) -> dict[str, np.ndarray]:
    return {name: file[name] for name in file if name.startswith(RESUME)}

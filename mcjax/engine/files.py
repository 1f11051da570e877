"""Results to and from files and folders."""

import dataclasses
import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np

from mcjax import memory
from mcjax.engine.checkpoint import Checkpoint, unfinished
from mcjax.engine.snapshot import PREFIX, Snapshot, stored_form
from mcjax.engine.store import VALUES, DrawStore
from mcjax.errors import StorageError
from mcjax.result import Result
from mcjax.storage import archive, contents
from mcjax.storage.archive import Archive
from mcjax.storage.folder import Folder


def write_result(result: Result, path: Any) -> None:
    path, snapshot = archive.as_path("path", path), stored_form(result._run)
    if path.is_dir():
        raise StorageError(f"{path} is a folder. Pass the name of a file, such as 'run.npz'.")
    header, arrays = contents.pack_overview(result, result.summary() if result.num_draws else None)
    header |= {"kind": "result", "resume": snapshot and snapshot.header}
    if result._values is not None:
        arrays |= contents.pack_draws(result._layout, result._values, result.stats)
    archive.write(path, header, arrays | (snapshot.arrays if snapshot else {}))


def read_result(path: Any) -> Result:
    path = archive.as_path("path", path)
    if path.is_dir():
        return with_chunks(read_head(Folder(path)))
    with archive.reading(path) as file:
        if file.header["kind"] != "result":
            raise StorageError(f"{path} is only part of a checkpoint. Load its folder.")
        result = _overview(file, None)
        if result._values is None:
            return result
        filler = _Filler(result, path.parent)
        filler.fill(file, slice(None), slice(None))
        return filler.result()


def read_head(folder: Folder) -> Result:
    """A checkpoint's result as yet without draws, as of the last chunk before any that is gone."""
    with folder.head() as head:
        listed = head.header["chunks"]
        whole = itertools.takewhile(
            lambda chunk: all((folder.path / name).exists() for name in chunk["files"]), listed
        )
        checkpoint = Checkpoint(folder, head.header["token"], tuple(whole))
        result = _overview(head, checkpoint)
    if len(checkpoint.chunks) == len(listed):
        return result

    numbers, sampling = {"num_draws": 0, "num_divergences": 0, "acceptance_rate": math.nan}, None
    snapshot: Snapshot = result._run
    if checkpoint.chunks:
        with folder.chunk(checkpoint.chunks[-1]["files"][0]) as chunk:
            numbers = {name: chunk.header["numbers"][name] for name in contents.NUMBERS}
            sampling = chunk.header["sampling"]
            snapshot.arrays.update(_resume_arrays(chunk))
    snapshot.header.update(sampling=sampling, is_finished=False)
    note = f"A chunk is missing from {folder.path}, so the draws from there on are left out."
    fields: Any = numbers | {"diagnosis": unfinished(int(numbers["num_draws"]), note)}
    return dataclasses.replace(result, **fields)


def with_chunks(result: Result) -> Result:
    """What `read_head` gave, with its draws."""
    checkpoint: Checkpoint = result._run.checkpoint
    if result._values is None:
        return result
    filler = _Filler(result, checkpoint.folder.path)
    for name in (name for chunk in checkpoint.chunks for name in chunk["files"]):
        with checkpoint.folder.chunk(name) as chunk:
            filler.fill(chunk, slice(*chunk.header["chains"]), slice(*chunk.header["draws"]))
    return filler.result()


class _Filler:
    """Gathers a result's draws from archives."""

    def __init__(self, result: Result, folder: Path) -> None:
        self._result, self._folder = result, folder
        self._store = DrawStore(result.num_chains, result._layout, memory.limit(), folder)
        self._store.open(result.num_draws, None)
        self._arrays = {VALUES: self._store.rows(VALUES, (), result._layout.dtype).swapaxes(0, 1)}
        self._filled = {VALUES: 0}

    def fill(self, file: Archive, chains: slice, draws: slice) -> None:
        def place(name: str, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
            self._arrays[name] = self._store.rows(name, shape, dtype).swapaxes(0, 1)
            part = self._arrays[name][chains, draws]
            self._filled[name] = self._filled.get(name, 0) + math.prod(part.shape[:2])
            return part

        layout = self._result._layout
        contents.unpack_draws(file, layout, place(VALUES, (), layout.dtype), place)

    def result(self) -> Result:
        """With the statistics that every chunk has."""
        total = self._result.num_chains * self._result.num_draws
        stats = {name: x for name, x in self._arrays.items() if self._filled[name] == total}
        if VALUES not in stats:
            raise StorageError(f"The checkpoint in {self._folder} is damaged: draws are missing.")
        return dataclasses.replace(self._result, _values=stats.pop(VALUES), stats=stats)


def _overview(file: Archive, checkpoint: Checkpoint | None) -> Result:
    """A result whose draws, if it has any, are yet to be read."""
    resume = file.header["resume"]
    return Result(
        **contents.unpack_overview(file),
        stats={},
        _values=np.empty(0) if file.header["keep_draws"] else None,
        _run=resume and Snapshot(resume, _resume_arrays(file), checkpoint),
    )


def _resume_arrays(file: Archive) -> dict[str, np.ndarray]:
    return {name: file[name] for name in file if name.startswith(PREFIX)}

"""Write a run to its folder, now and then."""

import dataclasses
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from mcjax.diagnosis import Diagnosis, Problem
from mcjax.engine.execution.coordinator import Coordinator
from mcjax.engine.execution.executor import Executor
from mcjax.storage import archive, contents
from mcjax.storage.archive import Arrays, Header
from mcjax.storage.contents import RESUME, Output
from mcjax.storage.folder import Folder, chunk_name

# The wait between writes is a share of the run so far, so that files stay few. It is also many
# times what the last write took, so that writing costs little. But it stays within these seconds.
WAIT_PER_ELAPSED, WAIT_PER_COST = 0.1, 100
MIN_WAIT, MAX_WAIT = 1.0, 120.0


@dataclass
class Checkpoint:
    """A folder, and what it is known to hold.

    Attributes:
        token: of the head that was last read or written; None before the first.
        chunks: for each range of stored draws, the "draws" that it spans and its "files", one for
            each part of the chains.
        is_behind: whether a reader kept the last write from taking effect.
    """

    folder: Folder
    token: str | None = None
    chunks: tuple[dict[str, Any], ...] = ()
    is_behind: bool = False

    def __post_init__(self) -> None:
        self._began = self._due = time.monotonic()

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    @contextmanager
    def writing(self, coordinator: Coordinator) -> Iterator["Checkpoint"]:
        """Take the folder, which must be as this knows it, and give a checkpoint to write with."""
        coordinator.once(self._require_unchanged)
        with coordinator.locked(self.folder, self._clear_leftovers):
            yield dataclasses.replace(self)

    @contextmanager
    def timed(self) -> Iterator[None]:
        """Time a write, and set when the next one is due."""
        start = time.monotonic()
        yield
        now = time.monotonic()
        wait = max(MIN_WAIT, WAIT_PER_ELAPSED * (now - self._began), WAIT_PER_COST * (now - start))
        self._due = now + min(wait, MAX_WAIT)

    def write(self, output: Output, resume: Header, arrays: Arrays, executor: Executor) -> None:
        """Write the new draws, and then a head that lists them and holds a snapshot's parts."""
        coordinator = executor.coordinator
        coordinator.once(self._require_unchanged)
        with coordinator.together():
            chunks = self._write_draws(output, resume, arrays, executor)
        token = coordinator.agree(uuid.uuid4().hex)
        header, summary = contents.pack_overview(output)
        header |= {"kind": "checkpoint", "token": token, "chunks": chunks, "resume": resume}
        coordinator.once(lambda: self.folder.write_head(header, {**summary, **arrays}))
        self.is_behind = coordinator.agree(self.folder.token() != token)
        if not self.is_behind:
            self.token, self.chunks = token, chunks

    def forget_draws(self) -> None:
        """The next write lists none of the draws so far. Later chunks may take their names."""
        self.chunks = ()

    def _write_draws(
        self, output: Output, resume: Header, resume_arrays: Arrays, executor: Executor
    ) -> tuple[dict[str, Any], ...]:
        """Write the new draws of the executor's own chains, and return the new list of chunks."""
        first = self.chunks[-1]["draws"][1] if self.chunks else 0
        draws, own = slice(first, output.num_draws), executor.own
        if output._values is None or draws.start == draws.stop:
            return self.chunks
        arrays = contents.pack_draws(output, own, draws)
        header: Header = {
            "kind": "chunk",
            "draws": [draws.start, draws.stop],
            "chains": [own.start, own.stop],
        }
        if own.start == 0:  # where the run stood, in case a later chunk is lost
            header["numbers"] = {name: getattr(output, name) for name in contents.NUMBERS}
            header["sampling"] = resume["sampling"]
            arrays |= {k: x for k, x in resume_arrays.items() if k.startswith(f"{RESUME}sampling")}
        archive.write(self.folder.path / chunk_name(draws, own), header, arrays)
        names = [chunk_name(draws, chains) for chains in executor.parts]
        return (*self.chunks, {"draws": header["draws"], "files": names})

    def _clear_leftovers(self) -> None:
        self._require_unchanged()
        self.folder.sweep(name for chunk in self.chunks for name in chunk["files"])

    def _require_unchanged(self) -> None:
        if self.folder.token() != self.token:
            raise self.folder.busy()


def unfinished(num_draws: int, *notes: str) -> Diagnosis:
    """The diagnosis of a run that was under way when it was stored."""
    when = f"after {num_draws:,} draws a chain" if num_draws else "before any draw"
    cause = f"it was stored {when}, and has not been judged."
    remedy = "Wait for it to end, or if it has stopped, make the same call to sample again."
    return Diagnosis((Problem("unfinished", "the run", cause, remedy),), notes)

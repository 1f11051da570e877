"""Write a run to its folder, now and then."""

import dataclasses
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from mcjax.diagnosis import Diagnosis, Problem
from mcjax.engine.hosts import Hosts
from mcjax.engine.identity import Facts, facts_of
from mcjax.engine.run import Run
from mcjax.engine.snapshot import PREFIX, Snapshot
from mcjax.engine.watch import uninterrupted
from mcjax.result import Result
from mcjax.storage import archive, contents
from mcjax.storage.folder import Folder, chunk_name

# The wait between writes is a share of the run so far, so that files stay few; and many times
# what the last write took, so that writing costs little; but within these seconds.
MIN_WAIT, MAX_WAIT = 1.0, 120.0
WAIT_PER_ELAPSED, WAIT_PER_COST = 0.1, 100


@dataclass
class Checkpoint:
    """A folder, and what it is known to hold.

    Attributes:
        token: of the head that was last read or written; None before the first.
        chunks: for each, the "draws" that it spans and its "files", one from each host.
    """

    folder: Folder
    token: str | None = None
    chunks: tuple[dict[str, Any], ...] = ()

    def __post_init__(self) -> None:
        self._facts: Facts | None = None
        self._began = self._due = time.monotonic()
        self._was_warming = True

    @contextmanager
    def writing(self, hosts: Hosts) -> Iterator["Checkpoint"]:
        """Take the folder, which must be as this knows it. Gives the checkpoint to write with."""
        with ExitStack() as stack:
            with hosts.together():
                if hosts.index == 0:
                    self._require_unchanged()
                    stack.enter_context(self.folder.locked())
                    self._require_unchanged()
                    self.folder.sweep(name for chunk in self.chunks for name in chunk["files"])
            if hosts.count > 1:
                mark = hosts.follow(uuid.uuid4().hex)
                with hosts.together():
                    if hosts.index == 0:
                        stack.enter_context(self.folder.marked(mark))
                with hosts.together():
                    self.folder.require_mark(mark)
            yield dataclasses.replace(self)

    def save_if_due(self, run: Run) -> None:
        """The end of warm-up is always worth a write."""
        is_due = time.monotonic() >= self._due or (self._was_warming and run.tuned is not None)
        if run.runner.hosts.follow(is_due):
            self.save(run, unfinished(run.store.num_draws))

    def save(self, run: Run, diagnosis: Diagnosis) -> None:
        start, runner = time.monotonic(), run.runner
        with uninterrupted():
            if run.tuned is not None:
                run.chains = runner.pooled(run.chains)
            if not run.setup.settings.keep_draws:
                run.store.pool(runner.hosts, runner.shares)
            self._facts = self._facts or facts_of(run.setup)
            result, snapshot = run.result(diagnosis), Snapshot.of(run, self._facts)
            with runner.hosts.together():
                if runner.hosts.index == 0:
                    self._require_unchanged()
            with runner.hosts.together():
                chunks = self._write_chunk(result, snapshot, runner.shares, runner.hosts.index)
            token = runner.hosts.follow(uuid.uuid4().hex)
            with runner.hosts.together():
                if runner.hosts.index == 0:
                    self._write_head(result, snapshot, chunks, token)
            self.token, self.chunks, self._was_warming = token, chunks, run.tuned is None
        now = time.monotonic()
        wait = max(MIN_WAIT, WAIT_PER_ELAPSED * (now - self._began), WAIT_PER_COST * (now - start))
        self._due = now + min(wait, MAX_WAIT)

    def _write_chunk(
        self, result: Result, snapshot: Snapshot, shares: list[slice], host: int
    ) -> tuple[dict[str, Any], ...]:
        """Write this host's new draws, if any. Gives all the chunks that there will then be."""
        first = self.chunks[-1]["draws"][1] if self.chunks else 0
        draws, own = slice(first, result.num_draws), shares[host]
        if result._values is None or draws.start == draws.stop:
            return self.chunks
        stats = {name: x[own, draws] for name, x in result.stats.items()}
        arrays = contents.pack_draws(result._layout, result._values[own, draws], stats)
        header: archive.Header = {
            "kind": "chunk",
            "draws": [draws.start, draws.stop],
            "chains": [own.start, own.stop],
        }
        if host == 0:  # where the run stood, in case a later chunk is lost
            header["numbers"] = {name: getattr(result, name) for name in contents.NUMBERS}
            header["sampling"] = snapshot.header["sampling"]
            arrays |= {
                k: x for k, x in snapshot.arrays.items() if k.startswith(f"{PREFIX}sampling")
            }
        names = [chunk_name(draws, chains) for chains in shares]
        archive.write(self.folder.path / names[host], header, arrays)
        return (*self.chunks, {"draws": header["draws"], "files": names})

    def _write_head(self, result: Result, snapshot: Snapshot, chunks: Any, token: str) -> None:
        header, arrays = contents.pack_overview(result, result._table)
        header |= {
            "kind": "checkpoint",
            "token": token,
            "chunks": chunks,
            "resume": snapshot.header,
        }
        self.folder.write_head(header, arrays | snapshot.arrays)

    def _require_unchanged(self) -> None:
        if self.folder.token() != self.token:
            raise self.folder.busy()


def unfinished(num_draws: int, *notes: str) -> Diagnosis:
    """The diagnosis of a run that was under way when it was stored."""
    when = f"after {num_draws:,} draws a chain" if num_draws else "before any draw"
    cause = f"it was stored {when}, and has not been judged."
    remedy = "Wait for it to end, or if it has stopped, make the same call to sample again."
    return Diagnosis((Problem("unfinished", "the run", cause, remedy),), notes)

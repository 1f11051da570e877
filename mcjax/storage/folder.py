"""The files of a checkpoint, and the lock that gives them one writer.

The head lists the chunks that count. It is replaced only after they are in place, so a reader,
or the next run after a kill, finds a whole checkpoint at every moment.
"""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from mcjax.errors import BusyError, StorageError
from mcjax.storage import archive
from mcjax.storage.archive import Archive, Arrays, Header

HEAD, PREVIOUS_HEAD, NEXT_HEAD = "mcjax.npz", "mcjax.previous.npz", "mcjax.next.npz"
LOCK, OWNER = "mcjax.lock", "mcjax.owner"
# Seconds in which to find that the owner of a lock has died, and to take it over.
LOCK_WAIT = 0.25
_CHUNK = re.compile(r"draws-\d+-\d+-chains-\d+-\d+\.npz")
_PART = re.compile(r"data-sets-from-\d+\.npz")
_GO_BACK = "Restore it from a copy, or delete it: the checkpoint then goes back to before it."


def chunk_name(draws: slice, chains: slice) -> str:
    return f"draws-{draws.start:09}-{draws.stop:09}-chains-{chains.start}-{chains.stop}.npz"


def part_name(first_index: int) -> str:
    """The file of some finished data sets, in a checkpoint of `sample_many`."""
    return f"data-sets-from-{first_index:09}.npz"


@dataclass(frozen=True)
class Folder:
    """A checkpoint's folder. Only `locked` and the methods used under it change anything."""

    path: Path

    def has_head(self) -> bool:
        return any((self.path / name).exists() for name in (HEAD, PREVIOUS_HEAD, HEAD))

    @contextmanager
    def head(self) -> Iterator[Archive]:
        """Open the head, or the one before it, which stands in while the head is replaced."""
        for name in (HEAD, PREVIOUS_HEAD, HEAD, PREVIOUS_HEAD):
            with ExitStack() as stack:
                try:
                    head = stack.enter_context(archive.reading(self.path / name, _GO_BACK))
                except archive.AbsentError:
                    continue
                yield head
                return
        raise StorageError(
            f"{self.path} holds no checkpoint: it has no {HEAD}. If a run has only just begun "
            "there, try again in a moment."
        )

    @contextmanager
    def chunk(self, name: str) -> Iterator[Archive]:
        if not _CHUNK.fullmatch(name):
            raise StorageError(f"{self.path / HEAD} is damaged: it lists {name!r} as a chunk.")
        with archive.reading(self.path / name, _GO_BACK) as chunk:
            yield chunk

    def parts(self) -> Iterator[Path]:
        """The files of finished data sets. Each is whole from the moment that it has its name."""
        with self._explained():
            names = sorted(os.listdir(self.path))
        return (self.path / name for name in names if _PART.fullmatch(name))

    def remove_parts(self, paths: Iterable[Path]) -> None:
        with self._explained():
            for path in paths:
                path.unlink()

    def token(self) -> str | None:
        """Changes whenever the head does. None if there is no head."""
        if not self.has_head():
            return None
        with self.head() as head:
            return head.header["token"]

    def require_unused(self) -> None:
        """Refuse to begin a checkpoint among other files."""
        with self._explained():
            names = os.listdir(self.path) if self.path.exists() else []
        if others := sorted(
            name for name in names if name not in (LOCK, OWNER) and not _is_temporary(name)
        ):
            raise StorageError(
                f"{self.path} holds files, such as {others[0]}, and no checkpoint ({HEAD}). "
                "Pass a new or an empty folder as checkpoint=."
            )

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Be the only writer. The lock ends with the process, however that ends."""
        import filelock

        with ExitStack() as stack:
            with self._explained():
                self.path.mkdir(parents=True, exist_ok=True)
                # Without the system's locks, a file that names its owner serves as one.
                for kind, name in (filelock.FileLock, LOCK), (filelock.SoftFileLock, OWNER):
                    try:
                        stack.enter_context(kind(self.path / name, timeout=LOCK_WAIT, mode=0o666))
                        break
                    except filelock.Timeout:
                        raise self.busy() from None
                    except (OSError, NotImplementedError):
                        if name == OWNER:
                            raise
            yield

    @contextmanager
    def marked(self, mark: str) -> Iterator[None]:
        """Leave a file by which other processes can tell that they see this very folder."""
        path = self.path / (mark + archive.PARTIAL)
        with self._explained():
            path.touch()
        try:
            yield
        finally:
            path.unlink(missing_ok=True)

    def require_mark(self, mark: str) -> None:
        with self._explained():  # a network file system may remember the folder as missing
            self.path.mkdir(parents=True, exist_ok=True)
        if not (self.path / (mark + archive.PARTIAL)).exists():
            raise self.unshared()

    def unshared(self) -> StorageError:
        return StorageError(
            f"The processes see different files in {self.path}. Pass a folder that all processes "
            "share, and that no other run is writing, as checkpoint=."
        )

    def busy(self) -> BusyError:
        return BusyError(
            f"Another run is writing to {self.path}. Wait for it to end, read it meanwhile with "
            "mcjax.load, or pass another folder as checkpoint=."
        )

    def write_head(self, header: Header, arrays: Arrays) -> None:
        """Replace the head, unless a reader on Windows holds on to it. Its `token` then stays."""
        archive.write(self.path / NEXT_HEAD, header, arrays)
        with self._explained(), suppress(PermissionError):
            with suppress(FileNotFoundError):
                archive.replace(self.path / HEAD, self.path / PREVIOUS_HEAD)
            archive.replace(self.path / NEXT_HEAD, self.path / HEAD)

    def sweep(self, chunks: Iterable[str]) -> None:
        """Remove what a killed run left half done: all of our files but `chunks` and the heads."""
        with self._explained():
            for name in set(os.listdir(self.path)).difference(chunks):
                if _is_temporary(name) or _CHUNK.fullmatch(name):
                    (self.path / name).unlink()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except StorageError:
            raise
        except OSError as error:
            raise StorageError(
                f"Cannot use {self.path} for a checkpoint: {error.strerror or error}. Pass a "
                "folder that can be written, on a disk that has room."
            ) from error


def _is_temporary(name: str) -> bool:
    return name == NEXT_HEAD or name.endswith(archive.PARTIAL)

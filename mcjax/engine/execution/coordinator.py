"""The processes of a job on several hosts, and the one way in which anything passes between them.

Every process makes the same calls in the same order. With one process, nothing is sent.
"""

import io
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from mcjax._util.progress import Progress
from mcjax.errors import ArgumentError, BusyError, StorageError
from mcjax.storage import archive, codec
from mcjax.storage.folder import Folder

T = TypeVar("T")
# A message this short takes one exchange. Longer ones are padded to few sizes, as each compiles.
SHORT_BYTES = 2**12


@dataclass(frozen=True)
class Coordinator:
    """This process among `count`. The first is the leader."""

    index: int = 0
    count: int = 1

    def collect(self, value: T) -> list[T]:
        """Every process's `value`. They must be built of the same classes."""
        return [value] if self.count == 1 else _exchange(value, value)

    def agree(self, value: T) -> T:
        """The leader's `value`, so that no rounding or clock can make the processes part ways."""
        return value if self.count == 1 else _exchange(None if self.index else value, value)[0]

    def divide(self, total: int) -> list[range]:
        """Each process's consecutive part of `total` things. Some parts may be empty."""
        ends = [-(-total * index // self.count) for index in range(self.count + 1)]
        return list(map(range, ends[:-1], ends[1:]))

    def own_share(self, items: np.ndarray) -> np.ndarray:
        """This process's items. Neighbours are often alike in cost, so they are dealt in turn."""
        return items[self.index :: self.count]

    def progress(self, enabled: bool | None) -> Progress:
        """A progress bar that only the leader shows."""
        return Progress(enabled if self.index == 0 else False)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Wait for every process to end a block, and raise any one's `StorageError` in all."""
        try:
            yield
        except StorageError as error:
            self.collect((str(error), isinstance(error, BusyError)))
            raise
        for index, (message, is_busy) in enumerate(self.collect(("", False))):
            if message:
                raise (BusyError if is_busy else StorageError)(f"On process {index}: {message}")

    def once(self, action: Callable[[], object]) -> None:
        """Do something to shared files in one process, while the others wait."""
        with self.together():
            if self.index == 0:
                action()

    @contextmanager
    def locked(self, folder: Folder, prepare: Callable[[], None]) -> Iterator[None]:
        """Hold the lock of a folder, which every process must see. One process calls `prepare`."""
        with ExitStack() as stack:
            self.once(lambda: stack.enter_context(folder.locked()))
            self.once(prepare)
            if self.count > 1:
                mark = self.agree(uuid.uuid4().hex)
                self.once(lambda: stack.enter_context(folder.marked(mark)))
                with self.together():
                    folder.require_mark(mark)
            yield

    def require_same_call(self, describe: Callable[[], T], compare: Callable[[T, T], str]) -> None:
        """Refuse a call that differs between processes. `compare` says how two descriptions do."""
        descriptions = self.collect(describe()) if self.count > 1 else []
        for index, other in enumerate(descriptions[1:], 1):
            if found := compare(descriptions[0], other):
                raise ArgumentError(
                    f"Process {index} made another call than process 0. What differs: {found}. "
                    "Make the same call, with the same key and all the data, in every process; or "
                    "pass devices=jax.local_devices() for a separate run in each."
                )


def _exchange(value: Any, template: Any) -> list[Any]:
    arrays: dict[str, np.ndarray] = {}
    file = io.BytesIO()
    archive.pack(file, {"value": codec.encode(value, "value", arrays)}, arrays)
    received = (archive.Archive(io.BytesIO(x)) for x in _exchange_bytes(file.getvalue()))
    return [codec.decode(x.header["value"], x, template) for x in received]


def _exchange_bytes(message: bytes) -> list[bytes]:
    from jax.experimental.multihost_utils import process_allgather

    def padded(size: int) -> list[bytes]:
        whole = (len(message).to_bytes(8) + message)[:size].ljust(size, b"\0")
        return [row.tobytes() for row in process_allgather(np.frombuffer(whole, np.uint8))]

    rows = padded(SHORT_BYTES)
    ends = [8 + int.from_bytes(row[:8]) for row in rows]
    if max(ends) > SHORT_BYTES:
        rows = padded(1 << max(ends).bit_length())
    return [row[8:end] for row, end in zip(rows, ends, strict=True)]

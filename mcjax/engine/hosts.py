"""The processes of a job, and the one way in which anything passes between them."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar, get_args

import numpy as np

from mcjax.errors import BusyError, StorageError
from mcjax.kernels.metric import Metric

T = TypeVar("T")
# A message this short takes one exchange. Longer ones are padded to few sizes, as each compiles.
SHORT_BYTES = 2**12


@dataclass(frozen=True)
class Hosts:
    """This process among `count` that make the same calls in the same order. The first leads."""

    index: int = 0
    count: int = 1

    def gather(self, value: T) -> list[T]:
        """Every host's `value`. They must be built of the same classes."""
        return [value] if self.count == 1 else _exchange(value, value)

    def follow(self, value: T) -> T:
        """The leader's `value`, so that no rounding or clock can make the hosts part ways."""
        return value if self.count == 1 else _exchange(None if self.index else value, value)[0]

    def shares(self, total: int) -> list[range]:
        """Each host's consecutive part of `total` things. Some may be empty."""
        ends = [-(-total * index // self.count) for index in range(self.count + 1)]
        return list(map(range, ends[:-1], ends[1:]))

    @contextmanager
    def together(self) -> Iterator[None]:
        """Wait for every host to end a block, and raise any one's `StorageError` on all."""
        try:
            yield
        except StorageError as error:
            self.gather((str(error), isinstance(error, BusyError)))
            raise
        for index, (message, is_busy) in enumerate(self.gather(("", False))):
            if message:
                raise (BusyError if is_busy else StorageError)(f"On process {index}: {message}")


def _exchange(value: Any, template: Any) -> list[Any]:
    from mcjax.storage import archive, trees

    arrays: dict[str, np.ndarray] = {}
    file = io.BytesIO()
    archive.pack(file, {"value": trees.encode(value, "value", arrays)}, arrays)
    received = (archive.Archive(io.BytesIO(x)) for x in _exchange_bytes(file.getvalue()))
    return [trees.decode(x.header["value"], x, template, get_args(Metric)) for x in received]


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

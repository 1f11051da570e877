"""An archive is an uncompressed `.npz`: arrays, and a JSON header that says what they are."""

import json
import math
import os
import re
import time
import tokenize
import uuid
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from mcjax.errors import ArgumentError, McjaxError, StorageError
from mcjax.target.deferred import DeferredArray

FORMAT, VERSION = "mcjax", 1
HEADER, PARTIAL = "header.json", ".mcjax-partial"
# Arrays pass to and from a file in blocks of about this size, so they need no second copy.
BLOCK_BYTES = 2**22
# The seconds to wait, each time, for a reader to close a file.
READER_WAITS = 0.01, 0.04, 0.15, 0.6, 1.2
# What would lead a file out of its folder if the archive were unzipped: a backslash, or a part of a
# path that has only dots and spaces. A zip also ends a name at a null character.
_UNSAFE = re.compile(r"\\|(?<![^/])[. ]+(?![^/])")
_NULL = "\0", "\N{SYMBOL FOR NULL}"

Header = dict[str, Any]
Arrays = Mapping[str, np.ndarray]
# What a file that is cut short, altered or made by another program raises when it is read.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    SyntaxError,
    EOFError,
    LookupError,
    ValueError,
    TypeError,
    RuntimeError,
)


class AbsentError(StorageError, FileNotFoundError):
    """There is no such file."""


def as_path(name: str, value: Any) -> Path:
    """Return `value` as an absolute path, which a later change of directory cannot move."""
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise ArgumentError(f"{name} is {value!r}. Pass a path, as a string or a pathlib.Path.")
    return Path(value).expanduser().absolute()


def write(path: Path, header: Header, arrays: Arrays) -> None:
    """Put a whole archive at `path`, or leave what was there."""
    partial = path.with_name(uuid.uuid4().hex + PARTIAL)
    try:
        with open(partial, "xb") as file:
            pack(file, header, arrays)
            file.flush()
            os.fsync(file.fileno())
        replace(partial, path)
    except OSError as error:
        raise StorageError(
            f"Cannot write {path}: {error.strerror or error}. Nothing written earlier is lost. "
            "Free some space or check the path, and make the same call again."
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()
    with suppress(OSError):  # not every file system can flush a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def replace(source: Path, target: Path) -> None:
    """Rename a file. Windows refuses while a reader has either one open, so this waits a little."""
    for wait in READER_WAITS:
        with suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(wait)
    os.replace(source, target)


def pack(file: IO[bytes], header: Header, arrays: Arrays) -> None:
    with zipfile.ZipFile(file, "w") as members:
        # A zip's own directory has no checksum, so the header lists the arrays again.
        preamble = {"format": FORMAT, "version": VERSION, "arrays": list(arrays)}
        members.writestr(HEADER, json.dumps(preamble | header))
        for name, stored in stored_names(arrays).items():
            with members.open(stored + ".npy", "w", force_zip64=True) as member:
                array = arrays[name]
                descr = npy.dtype_to_descr(array.dtype)
                layout = {"descr": descr, "fortran_order": False, "shape": array.shape}
                npy.write_array_header_1_0(member, layout)
                for block in array.blocks() if isinstance(array, DeferredArray) else _blocks(array):
                    member.write(np.ascontiguousarray(block).reshape(-1).view(np.uint8).data)


def stored_names(names: Iterable[str]) -> dict[str, str]:
    """The name that each array has in the file, where it is also a path."""
    taken: dict[str, str] = {}
    for name in names:
        stored = _UNSAFE.sub(lambda x: "".join(f"%{ord(c):X}" for c in x[0]), name.replace(*_NULL))
        while stored in taken:
            stored += "'"
        taken[stored] = name
    return {name: stored for stored, name in taken.items()}


class Archive(Mapping[str, np.ndarray]):
    """An open archive. Arrays are read on demand, and their checksums are verified."""

    def __init__(self, file: Path | IO[bytes]) -> None:
        self._members = zipfile.ZipFile(file)
        self.header: Header = json.loads(self._members.read(HEADER))
        stored = [x.removesuffix(".npy") for x in self._members.namelist() if x != HEADER]
        listed = self.header.get("arrays", stored)
        names = {x: name for name, x in stored_names(listed).items()}
        if not names.keys() <= set(stored):  # releases up to 0.3 changed only null characters
            names = {name.replace(*_NULL): name for name in listed}
        self._stored = {names.get(x, x): x for x in stored}

    def __getitem__(self, name: str) -> np.ndarray:
        array = np.empty(*self.describe(name))
        self.read_into(name, array)
        return array

    def __iter__(self) -> Iterator[str]:
        return iter(self._stored)

    def __len__(self) -> int:
        return len(self._stored)

    def describe(self, name: str) -> tuple[tuple[int, ...], np.dtype]:
        """The shape and dtype of an array."""
        with self._opened(name) as (_, shape, dtype):
            return shape, dtype

    def read_into(self, name: str, target: np.ndarray) -> None:
        with self._opened(name) as (member, shape, dtype):
            if shape != target.shape:
                raise ValueError(f"{name} has shape {shape}, where {target.shape} belongs")
            for block in _blocks(target):
                raw = member.read(block.size * dtype.itemsize)
                block[...] = np.frombuffer(raw, dtype).reshape(block.shape)

    @contextmanager
    def _opened(self, name: str) -> Iterator[tuple[IO[bytes], tuple[int, ...], np.dtype]]:
        with self._members.open(self._stored[name] + ".npy") as member:
            npy.read_magic(member)
            shape, is_transposed, dtype = npy.read_array_header_1_0(member)
            size = self._members.getinfo(member.name).file_size - member.tell()
            if is_transposed or dtype.hasobject or math.prod(shape) * dtype.itemsize != size:
                raise ValueError(f"{name} is not a plain array of numbers")
            yield member, shape, dtype


@contextmanager
def reading(path: Path, remedy: str = "Restore it from a copy.") -> Iterator[Archive]:
    """Open an archive. Whatever goes wrong while it is read becomes a `StorageError`."""
    try:
        with _open(path) as file:
            archive = Archive(file)
            if archive.header["format"] != FORMAT:
                raise ValueError("its header names another format")
            if (version := archive.header["version"]) > VERSION:
                raise StorageError(
                    f"{path} is in format version {version}, and this mcjax reads up to version "
                    f"{VERSION}. Upgrade mcjax to open it."
                )
            if missing := set(archive.header.get("arrays", ())).difference(archive):
                raise ValueError(f"{min(missing)} is missing")
            yield archive
    except McjaxError:
        raise
    except OSError as error:
        raise StorageError(f"Cannot read {path}: {error.strerror or error}.") from error
    except _DAMAGE as error:
        raise StorageError(
            f"{path} is damaged, or was not written by mcjax ({error}). {remedy}"
        ) from error


def _open(path: Path) -> IO[bytes]:
    try:
        return open(path, "rb")
    except FileNotFoundError:
        raise AbsentError(f"{path} does not exist. Check the path.") from None


def _blocks(array: np.ndarray) -> Iterator[np.ndarray]:
    """Views that cover `array` in C order."""
    if array.nbytes <= BLOCK_BYTES:
        yield array
    elif (rows := BLOCK_BYTES * len(array) // array.nbytes) == 0:
        for row in array:
            yield from _blocks(row)
    else:
        yield from (array[start : start + rows] for start in range(0, len(array), rows))

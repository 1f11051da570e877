"""Read the arguments of `from_stan`, and Stan's names for scalars."""

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mcjax.errors import ArgumentError
from mcjax.target import tables

_INDEX = re.compile(r"\.(\d+)")


def read_program(program: Any) -> tuple[str, Path | None]:
    """The text of a program, and its folder if it is a file."""
    if isinstance(program, str) and ("{" in program or "#include" in program):
        return program, None
    if not isinstance(program, str | os.PathLike):
        raise ArgumentError(
            f"program is a {type(program).__name__}. Pass the text of a Stan program, the path of "
            "a .stan file, or a bridgestan.StanModel."
        )
    return _read_file("program", program), Path(program).expanduser().parent


def read_data(data: Any) -> tuple[dict[str, Any], list[str]]:
    """The data as JSON holds them, and the names of those that are left out as not numbers."""
    if isinstance(data, str | os.PathLike):
        is_text = isinstance(data, str) and data.lstrip().startswith("{")
        try:
            data = json.loads(str(data) if is_text else _read_file("data", data))
        except json.JSONDecodeError as error:
            raise ArgumentError(
                f"data is not JSON ({error}). Pass a JSON file or a dict."
            ) from None
        if isinstance(data, dict):
            return data, []
    data = {} if data is None else tables.as_table(data)
    if not isinstance(data, Mapping):
        raise ArgumentError(
            f"data is a {type(data).__name__}. Pass a dict with an entry for each variable of the "
            "program's data block, or the path of a JSON file."
        )
    plain, omitted = {}, []
    for name, value in data.items():
        try:
            plain[str(name)] = _plain(value)
        except (TypeError, ValueError):
            omitted.append(str(name))
    return plain, omitted


def places_of(names: list[str]) -> dict[str, np.ndarray]:
    """For each variable, an array in its shape of the places of its scalars in `names`.

    A part of a tuple or of a complex number is a variable of its own, such as "t:1" or "z.real".
    """
    entries: dict[str, dict[tuple[int, ...], int]] = {}
    for place, name in enumerate(names):
        index = tuple(int(x) - 1 for x in _INDEX.findall(name))
        entries.setdefault(_INDEX.sub("", name), {})[index] = place
    places = {}
    for name, found in entries.items():
        places[name] = np.zeros([max(axis) + 1 for axis in zip(*found, strict=True)], np.int32)
        for index, place in found.items():
            places[name][index] = place
    return places


def _read_file(argument: str, path: Any) -> str:
    try:
        return Path(path).expanduser().read_text("utf-8")
    except (OSError, ValueError) as error:
        raise ArgumentError(f"{argument} is not a file that can be read ({error}).") from None


def _plain(value: Any) -> Any:
    """Numbers in lists. A dict stands for a tuple of Stan's, with the keys 1, 2 and so on."""
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple) and any(isinstance(item, dict) for item in value):
        return list(map(_plain, value))
    if tables.library_of(value):
        value = tables.values_of(value)
    array = tables.unmasked(value) if np.ma.is_masked(value) else np.asarray(value)
    if array.dtype.kind == "c":
        array = np.stack([array.real, array.imag], axis=-1)
    if not tables.is_numeric(array):
        raise TypeError
    return (array.astype(int) if array.dtype == bool else array).tolist()

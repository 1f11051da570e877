"""State of any shape is stored by path, and restored into a template."""

import json
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pytest

import mcjax
from mcjax.storage import trees


class Pair(NamedTuple):
    left: Any
    right: Any = None


@dataclass
class Entry:
    score: float


@dataclass
class Memory:
    pair: Pair
    best: Entry | None = None
    history: list[Entry] = field(default_factory=list)
    table: dict = field(default_factory=dict)


def restored(value, template):
    arrays = {}
    return trees.decode(json.loads(json.dumps(trees.encode(value, "x", arrays))), arrays, template)


def test_values_and_types_survive_where_the_template_is_still_empty():
    table = {3: (np.float32(0.1), None, "text"), "k": [True, 2**70, float("inf")]}
    value = Memory(Pair(0.1 + 0.2, Pair(np.int8(1))), Entry(1.0), [Entry(2.0)], table)
    assert repr(restored(value, Memory(Pair(0.0)))) == repr(value)


def test_arrays_are_named_by_path():
    arrays = {}
    trees.encode(Memory(Pair([np.ones(2)])), "x", arrays)
    assert list(arrays) == ["x/pair/left/0"]


def test_other_fields_are_a_mismatch():
    with pytest.raises(trees.MismatchError, match="score"):
        restored(Entry(1.0), Pair(0))


@pytest.mark.parametrize("value", [len, np.array([len]), {1, 2}])
def test_what_is_not_data_is_refused_by_path(value):
    with pytest.raises(mcjax.StorageError, match="x/left"):
        trees.encode(Pair(value), "x", {})

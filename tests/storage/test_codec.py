"""State of any shape is stored by path, under names that no release may change."""

import json
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pytest

import mcjax
from mcjax.storage import codec

# What released files hold. Names may be added to a record, but none may change or go.
RELEASED = {
    "State": "position logdensity gradient extra",
    "Tuning": "step_size metric extra",
    "Chains": "state iteration",
    "Diagonal": "scale",
    "Dense": "factor transposed",
    "LowRank": "scale directions stretch num_blocks",
    "TransportMap": "hubs middle width low high origin shifts slopes growth bends",
    "Schedule": "num_steps step_scale max_halvings curvature warp structure",
    "Structure": "map proposal local_share",
    "ConditionalMap": "scales is_latent anchor entries outer elimination",
    "Anchor": "position drift reach floor",
    "ColouredEntries": "probes sources",
    "CombinedEntries": "probes weigher basis",
    "Elimination": "updates rows columns",
    "Copula": "middle slopes factor whitener",
    "Rungs": "beta tuning",
    "Replicas": "hot leg trips",
    "Tuned": "chains tuning coarsest_step steps evaluations was_lucky",
    "Tally": "tried diverged nonfinite outside acceptance evaluations",
    "Probes": "position logdensity recorded",
    "Plan": "num_chains num_pilots tile capacity wide",
    "Goal": "num_draws target_ess max_seconds",
    "Settings": "num_chains num_warmup thin keep_draws",
    "Sketch": "ruler batches totals counts batch_size num_draws",
    "Scorer": "anchor unit low median high spread",
    "Totals": "num_draws sums squares lowest highest",
}


class Pair(NamedTuple):
    left: Any
    right: Any = None


@dataclass
class Entry:
    score: float


@dataclass
class Memory:
    pair: Pair
    history: list[Entry] = field(default_factory=list)
    table: dict = field(default_factory=dict)


def restored(value, template=None):
    arrays = {}
    return codec.decode(json.loads(json.dumps(codec.encode(value, "x", arrays))), arrays, template)


def test_every_released_name_is_still_read():
    listed = {cls.__name__: set(names) for cls, names in codec.STORED_NAMES.items()}
    assert all(set(names.split()) <= listed[cls] for cls, names in RELEASED.items())


def test_a_listed_class_is_recognised_with_no_template():
    for cls, names in list(codec.STORED_NAMES.items()):
        assert type(restored(codec.from_fields(cls, dict.fromkeys(names, 1)))) is cls


def test_a_class_may_rename_drop_and_gain_fields(monkeypatch):
    monkeypatch.setattr(codec, "STORED_NAMES", {})

    @codec.stored("gained", first="left", obsolete=["right"])
    class Later(NamedTuple):
        first: Any
        gained: int = 7

    assert restored(Pair(1, 2)) == Later(1, 7)


def test_a_field_with_no_stored_name_is_refused():
    with pytest.raises(TypeError, match="every field of Pair"):
        codec.stored("left")(Pair)


def test_values_and_types_survive_in_the_classes_of_a_template():
    table = {3: (np.float32(0.1), None, "text"), "k": [True, 2**70, float("inf")]}
    value = Memory(Pair(0.1 + 0.2, np.int8(1)), [Entry(1.0), Entry(2.0)], table)
    assert repr(restored(value, Memory(Pair(0.0), [Entry(0.0)]))) == repr(value)


def test_arrays_are_named_by_path():
    arrays = {}
    codec.encode(Memory(Pair([np.ones(2)])), "x", arrays)
    assert list(arrays) == ["x/pair/left/0"]


def test_other_fields_are_a_mismatch():
    with pytest.raises(codec.MismatchError, match="score"):
        restored(Entry(1.0), Pair(0))


@pytest.mark.parametrize("value", [len, np.array([len]), {1, 2}])
def test_what_is_not_data_is_refused_by_path(value):
    with pytest.raises(mcjax.StorageError, match="x/left"):
        codec.encode(Pair(value), "x", {})

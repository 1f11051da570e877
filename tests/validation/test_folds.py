import numpy as np
import pytest

from mcjax import ArgumentError
from mcjax.target.layout import Layout
from mcjax.validation.folds import read_folds

VECTOR, SEED = Layout.of(np.zeros(7)), np.array([0, 1])
SEVERAL = Layout.of({"a": np.zeros(2), "b": np.zeros((2, 2))})


def members(folds, terms=VECTOR, seed=SEED):
    return [x.tolist() for x in read_folds(folds, terms, seed).members]


def test_a_count_makes_even_random_folds_from_the_key():
    found = members(3)
    assert sorted(map(len, found)) == [2, 2, 3]
    assert sorted(np.concatenate(found)) == list(range(7))
    assert found == members(np.int64(3)) != members(3, seed=SEED + 1)


@pytest.mark.parametrize(
    "labels", [["v", "u"], list("vuvvuu"), {"a": ["v", "u"], "b": [["v", "v"], ["u", "u"]]}]
)
def test_labels_are_of_rows_or_terms_or_by_name(labels):
    assert members(labels, SEVERAL) == [[1, 4, 5], [0, 2, 3]]
    assert read_folds(labels, SEVERAL, SEED).labels == ["u", "v"]


@pytest.mark.parametrize(
    ("folds", "message"),
    [
        ("kfold", 'Pass "loo"'),
        (None, 'Pass "loo"'),
        (1, "at least 2"),
        (2.5, "whole number"),
        (True, "whole number"),
        (8, "only 7 observations"),
        ([0, 1], r"shape \(2,\)"),
        ([[0, 1, 2], [3, 4, 5, 6]], "a label for each"),
        (object(), "a label for each"),
        ([0] * 7, "single label"),
        ([0, 1] * 3 + [np.nan], "missing labels"),
        (["a", "b"] * 3 + [None], "missing labels"),
        ({"y": [0, 1]}, "observed variables are"),
    ],
)
def test_bad_folds_are_refused(folds, message):
    with pytest.raises(ArgumentError, match=message):
        read_folds(folds, VECTOR, SEED)

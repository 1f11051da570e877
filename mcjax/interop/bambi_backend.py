"""Recognise the PyMC model inside a Bambi model, whose intercept is not the formula's."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

# The name that Bambi gives to the axis of the observations.
ROWS = "__obs__"
PACKAGE = str(Path(__file__).parents[1])


def warn_if_centred_by_bambi(model: Any) -> None:
    from pytensor.graph import Constant, graph_inputs

    if ROWS not in model.coords:
        return
    constants = (x for x in graph_inputs(model.observed_RVs) if isinstance(x, Constant))
    if any(_is_centred(x.data, len(model.coords[ROWS])) for x in constants):
        warnings.warn(
            "Bambi built this model, and it centres its predictors. So the intercept in its draws "
            "is not that of the formula, and Bambi's predictions and log-likelihood from them are "
            "wrong. Pass the bambi.Model itself to mcjax.from_bambi.",
            skip_file_prefixes=(PACKAGE,),  # type: ignore[call-overload]  # PyMC needs Python 3.12
        )


def _is_centred(matrix: Any, num_rows: int) -> bool:
    if not (isinstance(matrix, np.ndarray) and matrix.ndim == 2 and len(matrix) == num_rows):
        return False
    return bool(matrix.any() and (abs(matrix.mean(0)) <= 1e-6 * abs(matrix).max(0)).all())

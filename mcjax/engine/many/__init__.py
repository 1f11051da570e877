"""Fit one model to many data sets.

`api` reads the arguments into groups of data sets of one shape. `queue` sends them, a cohort at a
time, through `warmup` and `sampling`, which work on arrays with a leading axis of data sets. It
gives each data set that this shared path does not settle to `mcjax.sample`.
"""

from mcjax.engine.many.api import sample_many, sample_models
from mcjax.engine.results import Results

__all__ = ["Results", "sample_many", "sample_models"]

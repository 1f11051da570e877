"""What cross-validation asks of ArviZ, whose versions 0.23 and 1 offer it in different ways."""

import functools
from importlib.util import find_spec
from typing import Any

import numpy as np

from mcjax._util.extras import require

# The tail of the weights is taken to be at most as long as it is at this relative efficiency.
MIN_EFFICIENCY = 0.05


@functools.cache
def statistics() -> Any:
    """The module with ArviZ's statistics. That of version 1 loads without its plots."""
    if find_spec("arviz") is None:
        require("arviz", "arviz")
    return require("arviz" if _is_old() else "arviz_stats", "arviz")


def smoothed_log_weights(
    log_ratios: np.ndarray, efficiency: float
) -> tuple[np.ndarray, float] | None:
    """Normalised Pareto-smoothed log weights and their k; None if ties leave no tail to fit."""
    arviz, efficiency = statistics(), max(efficiency, MIN_EFFICIENCY)
    try:
        if _is_old():
            log_weights, k = arviz.psislw(log_ratios, efficiency)
        else:  # it takes the log-likelihood, of which the ratios are the negative
            log_weights, k = arviz.base.array_stats.psislw(-log_ratios, efficiency)
    except (ValueError, IndexError):
        return None
    return (log_weights, float(k)) if np.isfinite(k) and not np.isnan(log_weights).any() else None


def comparable(result: Any, entries: dict[str, Any]) -> Any:
    """A copy of `result` that is also an `ELPDData` with these entries, as `arviz.compare` needs.

    The entries have the names that version 1 gives them.
    """
    xarray = require("xarray", "arviz")
    entries = {
        name: xarray.DataArray(x) if isinstance(x, np.ndarray) else x for name, x in entries.items()
    }
    both: Any = object.__new__(_joint_class(result.__class__, entries.pop("kind")))
    if _is_old():  # where it is a pandas series, which is read by the order of its entries too
        old_names = {"elpd": "elpd_loo", "p": "p_loo", "elpd_i": "loo_i"}
        items = {old_names.get(name, name): x for name, x in entries.items() if x is not None}
        statistics().ELPDData.__init__(both, data=[*items.values()], index=[*items], dtype=object)
    else:
        vars(both).update(entries)
    vars(both).update(vars(result))
    return both


@functools.cache
def _joint_class(own: type, kind: str) -> type:
    arviz = statistics()
    base = arviz.ELPDData if _is_old() else arviz.utils.ELPDData
    return type(own.__name__, (own, base), {"kind": kind, "__module__": own.__module__})


@functools.cache
def _is_old() -> bool:
    from importlib.metadata import version

    return version("arviz").startswith("0.")

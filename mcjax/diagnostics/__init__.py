"""Diagnostics and summaries of draws from any source, as NumPy functions of arrays."""

from mcjax.diagnostics.correlation import autocorrelation, autocorrelation_time, autocovariance
from mcjax.diagnostics.ess import ess_bulk, ess_mean, ess_quantile, ess_tail
from mcjax.diagnostics.mcse import mcse_mean, mcse_quantile, mcse_sd
from mcjax.diagnostics.mixing import nested_rhat, rhat

__all__ = [
    "autocorrelation",
    "autocorrelation_time",
    "autocovariance",
    "ess_bulk",
    "ess_mean",
    "ess_quantile",
    "ess_tail",
    "mcse_mean",
    "mcse_quantile",
    "mcse_sd",
    "nested_rhat",
    "rhat",
]

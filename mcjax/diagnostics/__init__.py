"""Diagnostics and summaries of draws from any source, as NumPy functions of arrays."""

from mcjax.diagnostics.correlation import autocorrelation, autocorrelation_time, autocovariance
from mcjax.diagnostics.ess import ess_bulk, ess_mean, ess_quantile, ess_tail
from mcjax.diagnostics.marginal import ecdf, histogram, hpd, mode, quantile_interval
from mcjax.diagnostics.mcse import mcse_mean, mcse_quantile, mcse_sd
from mcjax.diagnostics.mixing import nested_rhat, rhat
from mcjax.diagnostics.summary import Summary, summarise

__all__ = [
    "Summary",
    "autocorrelation",
    "autocorrelation_time",
    "autocovariance",
    "ecdf",
    "ess_bulk",
    "ess_mean",
    "ess_quantile",
    "ess_tail",
    "histogram",
    "hpd",
    "mcse_mean",
    "mcse_quantile",
    "mcse_sd",
    "mode",
    "nested_rhat",
    "quantile_interval",
    "rhat",
    "summarise",
]

"""The log of a density's integral, by bridge sampling from a run's tuned chains."""

from mcjax.engine.evidence.estimate import log_evidence

__all__ = ["log_evidence"]

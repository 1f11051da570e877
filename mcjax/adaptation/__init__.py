"""From what the chains did to how they should move next. All of it is NumPy, on the host."""

# Each of these registers a tuner.
from mcjax.adaptation import blocks, temperatures, trees, walks, warping  # noqa: F401
from mcjax.adaptation.tuner import tuner_for

__all__ = ["tuner_for"]

"""From what the chains did to how they should move next. All of it is NumPy, on the host."""

from mcjax.adaptation import trajectory  # noqa: F401  (registers its tuner)
from mcjax.adaptation.tuner import tuner_for

__all__ = ["tuner_for"]

"""Nested sampling. `run.py` reads as its outline."""

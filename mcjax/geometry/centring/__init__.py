"""Partial centring. `map.py` is the change of variables, and `fit.py` outlines how it is found."""

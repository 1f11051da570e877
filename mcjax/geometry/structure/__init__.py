"""Find the structure of a hierarchical model from its density alone, on the host.

All modules but `screening` need SciPy's sparse matrices, which are slow to import, so they are
imported when they are first used.
"""

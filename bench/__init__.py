"""The benchmark. Run it as `python -m bench`; docs/benchmarks.md gives the method."""

"""The jobs of the wide benchmark. Each module has a `run`, for `bench.worker` to call."""

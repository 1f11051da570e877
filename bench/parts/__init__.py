"""The parts of the benchmark. Each has `run`, and a `report` of the runs that are stored."""

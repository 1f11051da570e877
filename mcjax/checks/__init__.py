"""From what a run saw to whether it can be trusted, and if not, why."""

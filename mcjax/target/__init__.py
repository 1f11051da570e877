"""From the user's function and position to a checked, flat, unconstrained density."""

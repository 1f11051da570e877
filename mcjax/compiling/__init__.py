"""From a Python function to a compiled program that is reused when it can be, and never stale."""

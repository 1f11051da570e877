"""Warm-up: find the starts, and run adaptation windows for as long as the target needs."""

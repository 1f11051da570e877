"""Summaries and diagnostics of draws that are seen once, in memory that does not grow."""

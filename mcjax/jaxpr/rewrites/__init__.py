"""Rewrites of a trace that change only its speed and its rounding."""

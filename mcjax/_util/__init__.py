"""The small things that every other folder uses."""

"""What is timed. Each job runs in a fresh process, and returns its measurements."""

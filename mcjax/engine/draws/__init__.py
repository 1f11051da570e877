"""What a run keeps of its draws: all of them, or summaries in memory that does not grow."""

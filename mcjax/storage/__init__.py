"""Files: one versioned archive format, for saved results and for the folders of checkpoints."""

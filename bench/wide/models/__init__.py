"""One module for each family of posteriors. None of the models is written to suit a sampler."""

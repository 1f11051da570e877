"""The wide benchmark: many posteriors, as their users write them. See README.md here."""

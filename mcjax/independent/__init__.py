"""Monte Carlo without a chain: integration, inversion, rejection, importance sampling and SMC."""

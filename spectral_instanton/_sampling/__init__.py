"""Monte Carlo estimates of the density."""

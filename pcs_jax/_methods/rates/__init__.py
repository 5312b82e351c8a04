"""What the beta-binomial and gamma-Poisson methods share."""

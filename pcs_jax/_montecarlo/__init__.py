"""Monte Carlo studies of risk."""

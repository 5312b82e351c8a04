"""From each cell's sums to variances, estimates and intervals."""

"""Risk theory and intervals."""

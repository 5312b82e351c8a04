"""Array helpers that know nothing of shrinkage."""

"""Sufficient statistics: from rows to cells."""

"""Intervals and risk estimates for a fitted method."""

"""Figures, drawn from plain arrays so that any layer may ask for one."""

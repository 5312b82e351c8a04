"""Data frames and their labels: codes, matching, joins, and the layout of cells."""

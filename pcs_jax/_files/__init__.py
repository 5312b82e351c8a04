"""Data files as people save them, and results as files."""

"""Saving a study's progress, and recognising the study again."""

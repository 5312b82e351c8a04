"""The theorems of the paper, as functions."""

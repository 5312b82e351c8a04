"""The estimators, one to a file. A file added here is found by name without any other edit."""

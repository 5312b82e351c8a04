"""The batched entry points that run any method."""

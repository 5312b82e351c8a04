"""The speed workloads. Run them with ``python -m benchmarks``."""

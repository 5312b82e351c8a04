"""The parts of the multilevel method."""

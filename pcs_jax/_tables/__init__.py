"""Data frames in and out: labels are encoded on the host, and the engine does the rest."""

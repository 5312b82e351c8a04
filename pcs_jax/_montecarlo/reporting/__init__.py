"""From a study's sums to its measures, tables and figures."""

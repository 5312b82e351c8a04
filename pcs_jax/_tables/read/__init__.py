"""From any source of rows to the sums of each cell."""

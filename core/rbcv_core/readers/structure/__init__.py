"""From a table of cells to groups of measurements."""

"""What the cells of one column mean: labels, numbers, precision, and the entries that cannot be read."""

"""A finished analysis: its tables, its verdict and its sentences."""

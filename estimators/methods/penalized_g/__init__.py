"""Penalized G-estimation for outcomes repeated at every visit (Jaman et al. 2024)."""

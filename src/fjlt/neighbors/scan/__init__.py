"""Searches that meet every point: exact, in a projected space, and by Hamming distance."""

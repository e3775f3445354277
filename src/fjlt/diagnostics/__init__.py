"""Measure what a map did to the data, and find one that does well on them."""

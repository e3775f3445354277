"""Measure what a map did to the data, and make inputs that are hard on maps."""

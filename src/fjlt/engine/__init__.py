"""Stages, what runs them, and the random streams that they are drawn from."""

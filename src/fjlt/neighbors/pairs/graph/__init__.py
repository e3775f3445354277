"""The graph of every point's nearest neighbours. `nearest` is the way in, and `steering` holds the method."""

"""All points at once: the neighbour graph, close pairs and duplicates."""

"""The projected scan: `filtering` has its rule, `tuning` chooses its map, and `search` is the way in."""

"""The routes to a least-squares solution. One that cannot vouch for a `Solution` gives None."""

"""The routes to a least-squares solution, one to a file. `choice` orders them.

A route takes a `Problem` and gives a `Solution`, or None if it cannot vouch for one. The next takes over.
"""

"""Interval arithmetic on the graph: what a function can do between the points that were tried."""

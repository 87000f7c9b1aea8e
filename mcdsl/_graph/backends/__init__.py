"""From a graph to code that computes it."""

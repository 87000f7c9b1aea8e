"""From a user's function to a graph, or to a node that calls it as it is."""

"""Loading and merging runs."""

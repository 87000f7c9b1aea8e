"""A proposal for a costly model, placed by a cheap surrogate of its margin."""

"""Marks by which two runs are known to be about the same thing."""

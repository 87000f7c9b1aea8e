"""Checking a run against the user's own functions, and the safe route where that fails."""

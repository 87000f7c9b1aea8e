"""Processes: laws whose draw is a path."""

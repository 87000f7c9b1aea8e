"""Processes: laws whose draw is a path."""

__all__: list[str] = []

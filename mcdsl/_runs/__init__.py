"""Saving, loading and merging runs."""

__all__: list[str] = []

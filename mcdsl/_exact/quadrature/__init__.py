"""Means by numerical integration."""

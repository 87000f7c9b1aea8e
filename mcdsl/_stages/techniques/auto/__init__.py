"""Choosing techniques by pilot runs."""

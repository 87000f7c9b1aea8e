"""Importance sampling, and learning its proposal by cross-entropy in the base noise."""

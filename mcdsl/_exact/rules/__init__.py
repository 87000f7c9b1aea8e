"""Closed forms for the means of terms."""

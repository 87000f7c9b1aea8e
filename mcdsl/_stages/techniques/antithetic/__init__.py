"""Antithetic variates."""

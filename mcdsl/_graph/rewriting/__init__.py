"""Rewrites that make a graph cheaper to compute."""

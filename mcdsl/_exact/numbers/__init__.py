"""Exact numbers: their formulas, values and spelling."""

"""Stages, pipelines, `>>` and `bind`."""

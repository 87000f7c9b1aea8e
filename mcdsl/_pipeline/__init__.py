"""Pipelines: the algebra of stages, and what a user can do with one."""

"""Choosing techniques by pilot runs."""

from mcdsl._stages.auto.stage import Auto

__all__ = ["Auto"]

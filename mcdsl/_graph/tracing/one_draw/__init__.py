"""Tracing code that is written for one draw, on stand-ins whose axis of draws is hidden."""

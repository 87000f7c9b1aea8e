"""Functions that draw their own numbers from a generator, as base noise or as one law."""

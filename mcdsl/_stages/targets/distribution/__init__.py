"""The targets that describe the distribution of an output."""

"""Saved runs: the format, checkpoints, fingerprints, `load` and `merge`."""

"""The kernel: everything that a worker needs to turn a block of units into moments."""

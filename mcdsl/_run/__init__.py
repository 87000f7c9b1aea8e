"""A run, from its arguments to its estimate: rounds, stopping, executors and resuming."""

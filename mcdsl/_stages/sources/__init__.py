"""The stages that start a pipeline."""

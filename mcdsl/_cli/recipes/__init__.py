"""Recipe files: reading them, and reporting their results."""

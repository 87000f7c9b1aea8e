"""From what the workers returned to a summary."""

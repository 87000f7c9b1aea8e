"""The stages. Each rewrites slots of a plan."""

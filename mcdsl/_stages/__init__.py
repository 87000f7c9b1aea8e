"""The stages. Each is one file that rewrites slots of a plan."""

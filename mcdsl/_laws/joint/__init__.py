"""Laws of vectors whose coordinates differ or depend on each other."""

"""Recipe files: reading them, reporting their results, and the gallery made from them."""

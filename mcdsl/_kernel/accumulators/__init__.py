"""What a worker returns for a block, in a form that merges."""

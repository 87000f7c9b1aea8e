"""The engine: it runs blocks in parallel and merges their moments in a fixed order."""

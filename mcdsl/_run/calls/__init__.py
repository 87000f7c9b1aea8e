"""The calls of a costly model: counted, remembered, spread over workers and journalled."""

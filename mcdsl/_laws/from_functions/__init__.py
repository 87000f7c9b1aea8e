"""Laws given by a user's function: a transform, a quantile function or a density."""

"""Tables that stand in for a quantile function that is slow or missing."""

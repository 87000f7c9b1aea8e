"""The pages that `mcdsl docs` makes from recipes."""

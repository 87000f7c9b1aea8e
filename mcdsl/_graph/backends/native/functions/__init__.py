"""Elementary and special functions of vectors of doubles, right to a few ulp."""

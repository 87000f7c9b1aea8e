"""A graph as a sum of terms in scalar random variables, with exact coefficients."""

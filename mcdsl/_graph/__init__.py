"""The expression graph: tracing builds it, and the code generator and sympy read it."""

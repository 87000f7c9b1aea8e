"""The record of an exact mean."""

from typing import Any, Literal

import numpy as np
from attrs import frozen


@frozen(eq=False, repr=False)
class Expectation:
    """A mean known without sampling.

    Attributes:
        value: a float, or an array for a vector function.
        expr: a sympy expression for it, or None where there is only a number. A loaded run
            keeps the expression as text.
        method: "symbolic", "numeric" (quadrature) or "given".
        error: a bound on the error of `value`, beyond rounding.
    """

    value: Any
    expr: Any
    method: Literal["symbolic", "numeric", "given"]
    error: Any = 0.0

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        number = np.array2string(np.asarray(self.value), precision=10, separator=", ", threshold=8)
        number = number if np.ndim(self.value) else f"{self.value:.10g}"
        formula = "" if self.expr is None or str(self.expr) == number else f"{self.expr} = "
        return f"{formula}{number} ({self.method})"

    def _repr_latex_(self) -> str | None:
        if self.expr is None or isinstance(self.expr, str):
            return None
        import sympy

        number = "" if np.ndim(self.value) else rf" \approx {self.value:.10g}"
        return f"${sympy.latex(self.expr)}{number}$"

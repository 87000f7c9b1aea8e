"""The smooth functions that sympy and the graph both know, under the graph's names."""

from typing import Any

import sympy

SYMPY_FUNCTIONS: dict[str, Any] = {
    **{name: getattr(sympy, name) for name in ("exp", "log", "sin", "cos", "tan")},
    **{name: getattr(sympy, name) for name in ("sinh", "cosh", "tanh", "erf", "erfc", "gamma")},
    **{f"arc{name}": getattr(sympy, f"a{name}") for name in ("sin", "cos", "tan", "sinh", "tanh")},
    "log1p": lambda x: sympy.log(1 + x),
    "cbrt": lambda x: sympy.real_root(x, 3),
    "ndtr": lambda x: (1 + sympy.erf(x / sympy.sqrt(2))) / 2,
}

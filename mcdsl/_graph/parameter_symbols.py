"""A parameter within a sympy expression."""

from typing import Any

import sympy

from mcdsl._graph.parameters import parameter


class NamedNumber(sympy.AtomicExpr):  # type: ignore[misc]
    """A number that, like pi, keeps its name. All code that reads bound expressions can read it."""

    __slots__ = ("name", "value")
    is_commutative = is_number = is_real = True

    def __new__(cls, name: str, value: float) -> Any:
        made = super().__new__(cls)
        made.name, made.value = name, float(value)
        return made

    @property
    def number(self) -> Any:
        return parameter(self.name, self.value)

    def __getnewargs__(self) -> tuple[str, float]:
        return self.name, self.value

    _hashable_content = __getnewargs__

    def _eval_evalf(self, precision: int) -> Any:
        return sympy.Float(repr(self.value), precision=precision)

    def _eval_is_zero(self) -> bool:
        return bool(self.value == 0)

    def _sympystr(self, printer: Any) -> str:
        return str(self.name)

    def _pythoncode(self, printer: Any) -> str:
        """Code that sympy generates takes the bare number."""
        return f"({self.value!r})"

    _mpmathcode = _numpycode = _pythoncode

"""Matching a function's parameters to the values, or the names, that there are to give it."""

import difflib
import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._errors import FunctionError, suggest

_Parameter = inspect.Parameter
_STARRED = (_Parameter.VAR_POSITIONAL, _Parameter.VAR_KEYWORD)


@frozen
class Parameters:
    """What a function can be called with.

    Attributes:
        signature: None for a ufunc, and for a built-in function that does not tell.
        arity: how many values a ufunc takes.
    """

    signature: inspect.Signature | None
    arity: int | None = None

    @classmethod
    def of(cls, function: Any) -> "Parameters":
        if isinstance(function, np.ufunc):
            return cls(None, function.nin)
        try:
            is_wrapped = isinstance(function, np.vectorize)
            return cls(inspect.signature(function.pyfunc if is_wrapped else function))
        except (TypeError, ValueError):
            return cls(None)

    @property
    def _all(self) -> list[_Parameter]:
        return list(self.signature.parameters.values()) if self.signature else []

    @property
    def required(self) -> tuple[str, ...]:
        return tuple(p.name for p in self._all if p.default is p.empty and p.kind not in _STARRED)

    @property
    def optional(self) -> tuple[str, ...]:
        return tuple(p.name for p in self._all if p.default is not p.empty)

    @property
    def count(self) -> int:
        """How many values it needs by position; 1 if it does not tell."""
        if self.signature is None:
            return self.arity or 1
        return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in self._all)

    def objection(self, count: int) -> str | None:
        """Why it cannot take `count` values by position, if it cannot."""
        if self.signature is None:
            return None if self.arity in (None, count) else f"it takes {self.arity}"
        try:
            self.signature.bind(*range(count))
        except TypeError as error:
            return str(error)
        return None

    def advice(self, count: int) -> str:
        """How to fill the first argument that is left after `count` values, if there is one."""
        left = self.required[count:]
        return f" If {left[0]} is a parameter, use pipeline.bind({left[0]}=...)." if left else ""

    def near_miss(self, name: Any, names: Sequence[Any]) -> str | None:
        """The parameter that none of `names` fills, and that is spelt much like `name`."""
        unfilled = {each.lower(): each for each in self.optional if each not in names}
        close = difflib.get_close_matches(str(name).lower(), unfilled, n=1, cutoff=0.7)
        return unfilled[close[0]] if close else None

    def keywords(
        self,
        names: Sequence[Any],
        label: str,
        stranger: str = "not among the names that it can take",
    ) -> tuple[Any, ...] | None:
        """Those of `names` that it takes, or None if it takes values by position alone."""
        if self.signature is None:
            return None
        for name in self.required:
            if name not in names:
                raise FunctionError(
                    f"{label} asks for {name!r}, which is {stranger}. {suggest(name, names)}"
                    + self.advice(self.required.index(name))
                )
        takes_all = any(p.kind is p.VAR_KEYWORD for p in self._all)
        own = {p.name for p in self._all if p.kind not in _STARRED}
        if not (taken := tuple(name for name in names if takes_all or name in own)):
            raise FunctionError(f"{label} asks for none of the names {list(names)}.")
        return taken

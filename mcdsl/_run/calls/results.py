"""One call of a model: what it is given, and what comes of it."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import field, frozen

from mcdsl._errors import FunctionError
from mcdsl._graph.tracing.error_modes import Modes
from mcdsl._graph.tracing.opaque import as_array, split
from mcdsl._types import Array, Shape

_LONGEST_SHOWN_INPUT = 12
_LONGEST_CAUSE = 300


@frozen(eq=False)
class Order:
    """The arguments of one call. Equal arguments have equal keys.

    Attributes:
        names: those of the arguments, which are keywords if `by_name`.
    """

    key: str
    names: tuple[str, ...]
    arguments: tuple[Any, ...]
    by_name: bool

    def __str__(self) -> str:
        shown = (
            np.array2string(
                each, threshold=_LONGEST_SHOWN_INPUT, separator=", ", floatmode="unique"
            )
            if isinstance(each, np.ndarray)
            else repr(each)
            for each in self.arguments
        )
        pairs = zip(self.names, shown, strict=True)
        return ", ".join(f"{name} = {' '.join(text.split())}" for name, text in pairs)


def orders_of(arrays: Sequence[Array], names: tuple[str, ...], by_name: bool) -> list[Order]:
    """An order for each draw of a batch. Lone numbers become Python's own."""
    # Adding zero turns -0.0 into the 0.0 that it equals.
    copies = [np.array(each + 0 if each.dtype.kind == "f" else each, order="C") for each in arrays]
    rows = zip(*(each.tolist() if each.ndim == 1 else each for each in copies), strict=True)
    return [Order(_key(names, row), names, row, by_name) for row in rows]


def _key(names: tuple[str, ...], arguments: Sequence[Any]) -> str:
    digest = hashlib.blake2b(ascii(names).encode(), digest_size=16)
    for each in arguments:
        is_plain = isinstance(each, np.ndarray) and not each.dtype.hasobject
        text = (each.shape, each.tobytes()) if is_plain else np.asarray(each).tolist()
        digest.update(ascii(text).encode() + b",")
    return digest.hexdigest()


@frozen
class Form:
    """The names and shapes of what a call returns, and which parts are true or false."""

    names: tuple[str, ...] | None = None
    shapes: tuple[Shape, ...] = ((),)
    flags: tuple[bool, ...] = (False,)

    def __str__(self) -> str:
        parts = [
            f"shape {shape}" if shape else "True or False" if flag else "a number"
            for shape, flag in zip(self.shapes, self.flags, strict=True)
        ]
        if self.names is not None:
            parts = [f"{name!r} ({part})" for name, part in zip(self.names, parts, strict=True)]
        return ", ".join(parts)

    def holds(self, result: "Result") -> bool:
        return (self.names, self.shapes) == (result.names, result.form.shapes) and all(
            np.isin(part, (0, 1)).all()
            for part, flag in zip(result.parts, self.flags, strict=True)
            if flag
        )


@frozen(eq=False)
class Result:
    """What a call returned, or else the `failure` in words and the `error` that it raised."""

    names: tuple[str, ...] | None = None
    parts: tuple[Array, ...] = ()
    failure: str = ""
    error: BaseException | None = field(default=None, kw_only=True)

    @property
    def form(self) -> Form:
        shapes = tuple(part.shape for part in self.parts)
        return Form(self.names, shapes, tuple(part.dtype == bool for part in self.parts))

    @classmethod
    def of(cls, returned: Any) -> "Result":
        """Raises TypeError or ValueError for anything but real numbers, NaN and None."""
        names, parts = split(returned, None)
        if any(part is None for part in parts):
            return cls(failure="returned None")
        arrays = [as_array(part) for part in parts]
        if not arrays or not all(each.size and each.dtype.kind in "biuf" for each in arrays):
            raise TypeError
        if any(np.isnan(each).any() for each in arrays):
            return cls(failure="gave NaN")
        numbers = tuple(each if each.dtype == bool else each.astype(float) for each in arrays)
        return cls(names and tuple(map(str, names)), numbers)

    @classmethod
    def raised(cls, error: BaseException) -> "Result":
        cause = " ".join(str(error).split())[:_LONGEST_CAUSE]
        return cls(failure=f"raised {type(error).__name__}: {cause}".rstrip(": "), error=error)

    def to_json(self) -> dict[str, Any]:
        if self.failure:
            return {"failure": self.failure}
        return {"names": self.names, "outputs": [part.tolist() for part in self.parts]}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Result":
        if "failure" in saved:
            return cls(failure=str(saved["failure"]))
        names = saved["names"] and tuple(saved["names"])
        return cls(names, tuple(np.array(part) for part in saved["outputs"]))


@frozen(eq=False)
class Callee:
    """The model, as it goes to a worker."""

    function: Any
    label: str
    error_modes: Modes | None

    def __call__(self, order: Order) -> Result:
        # Copies, because the function may write to its arguments.
        given = [each.copy() if isinstance(each, np.ndarray) else each for each in order.arguments]
        try:
            with np.errstate(**(self.error_modes or {"all": "ignore"})):
                if order.by_name:
                    returned = self.function(**dict(zip(order.names, given, strict=True)))
                else:
                    returned = self.function(*given)
        except Exception as error:
            return Result.raised(error)
        try:
            return Result.of(returned)
        except (TypeError, ValueError):
            raise FunctionError(
                f"{self.label} returned {returned!r:.80} at {order}. Return a real number, an "
                "array of them, or a tuple or dict of those."
            ) from None

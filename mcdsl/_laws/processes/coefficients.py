"""The drift or diffusion that a user wrote, as a function of one time and a batch of states."""

import dis
from types import FunctionType
from typing import Any

import numpy as np
from attrs import evolve, frozen

from mcdsl._errors import ArgumentError, FunctionError, McdslError
from mcdsl._graph.parameters import is_parametric
from mcdsl._graph.tracing.parameters import Parameters
from mcdsl._graph.tracing.traced import Traced
from mcdsl._graph.tracing.transposed import Transposed
from mcdsl._laws.parameters import numeric
from mcdsl._types import Array, Function
from mcdsl._values import is_sympy, spell


@frozen(eq=False)
class Coefficient:
    """`function(t, x)` for one time and a batch of states, with a value for every draw.

    Attributes:
        looped: whether it takes one state at a time.
        turned: the number of axes of a result whose last axis counts draws, if it gives such, as
            np.array([a, b]) is.
    """

    function: Function
    label: str
    looped: bool = False
    turned: int | None = None

    @classmethod
    def of(cls, given: Any, label: str) -> "Coefficient":
        return cls(_as_function(given, label), label)

    @property
    def ignores_time(self) -> bool:
        """Whether its code never mentions its first parameter."""
        if not isinstance(self.function, FunctionType) or not self.function.__code__.co_argcount:
            return False
        code = self.function.__code__
        mentioned = {
            name
            for each in dis.get_instructions(code)
            for name in (each.argval if isinstance(each.argval, tuple) else (each.argval,))
            if isinstance(name, str)
        }
        return mentioned.isdisjoint({code.co_varnames[0], "locals", "vars", "eval"})

    def batch(self, time: Any, states: Any) -> Any:
        """The result with a batch axis, for arrays or their traced stand-ins."""
        if self.looped:
            rows = states.tolist() if states.ndim == 1 else states
            return np.array([self.one(time, each) for each in rows])
        if states.shape[1:] == (len(states),):
            # A batch as long as the state could not be told from a list of components.
            return self.batch(time, np.concatenate([states, states[:1]]))[:-1]
        result = self.function(time, states)
        if type(result) is Transposed:
            return result.T
        if isinstance(result, np.ndarray) and result.ndim == self.turned:
            return np.moveaxis(result, -1, 0)
        return _with_batch_axis(result, states)

    def one(self, time: float, state: Any) -> Any:
        """The result for one state."""
        result, is_number = self.function(time, state), type(state) is float
        if is_number and type(result) is float:
            return result
        array = np.array(result)
        if is_number:
            # scipy's interpolators give an array of one entry.
            return array.reshape(()) if array.size == 1 else array
        return array if array.ndim else np.full(state.shape, array)

    def __call__(self, time: Any, states: Array) -> Array:
        copy = np.array(states, order="C")
        time = float(np.ravel(time[:1] if np.ndim(time) else time)[0])
        try:
            return np.asarray(self.batch(time, copy)).astype(float, casting="same_kind")
        except McdslError:
            raise
        except Exception as error:
            if not self.looped and states.ndim == 1:
                return evolve(self, looped=True)(time, states)
            raise FunctionError(
                f"{self.label} raised {type(error).__name__} at t = {time:.6g}: {error}. Make it "
                "give a real number for every state that a step can reach."
            ) from error


def _with_batch_axis(result: Any, states: Any) -> Any:
    draws = len(states)
    if isinstance(result, list | tuple) and states.ndim > 1 and len(result) != draws:
        return _stacked(result, states[:, 0])
    if isinstance(result, Traced):
        return result
    result = result if is_parametric(result) else np.asarray(result)
    if states.ndim == 1 and result.ndim:
        # A spline on a grid of times and states gives a row for the one time.
        row = result[0] if result.shape[:-1] == (1,) else result
        return np.broadcast_to(row, draws) if row.shape == (1,) else row
    if result.shape[:1] == (draws,):
        return result
    return np.broadcast_to(result, (draws, *(result.shape or states.shape[1:])))


def _stacked(parts: Any, like: Any) -> Any:
    """Nested lists of numbers and batches as one batch."""
    if is_parametric(parts) and not np.ndim(parts):
        return np.zeros_like(like) + parts
    if not isinstance(parts, list | tuple):
        return parts if np.ndim(parts) or isinstance(parts, Traced) else np.full(len(like), parts)
    return np.stack([_stacked(part, like) for part in parts], axis=1)


def unbound_arguments(given: Any) -> tuple[str, ...]:
    """The arguments after the time and the state that need values."""
    return Parameters.of(given).required[2:] if callable(given) and not is_sympy(given) else ()


def require_coefficient(given: Any, label: str, may_take_more: bool = False) -> None:
    """Refuse what is neither a constant, a formula nor a function of (t, x)."""
    if holds_sympy(given):
        return
    if not callable(given):
        numeric(given, f"{label}, if not a function of (t, x),")
        return
    if Parameters.of(given).objection(2) and not (may_take_more and unbound_arguments(given)):
        raise ArgumentError(
            f"{label} must take the time and the state, as in lambda t, x: -x, and "
            f"{spell(given)} does not."
        )


def holds_sympy(given: Any) -> bool:
    return any(map(holds_sympy, given)) if isinstance(given, list | tuple) else is_sympy(given)


def _as_function(given: Any, label: str) -> Function:
    if holds_sympy(given):
        return lambda t, x: _formula(given, t, x, label)
    if isinstance(given, np.vectorize) and given.otypes is None and not given.signature:
        # np.vectorize would cast every result to the type of the first.
        return np.vectorize(given.pyfunc, otypes=[float])
    if callable(given):
        function: Function = given
        return function
    value = np.asarray(given, dtype=float)
    return lambda t, x: value


def _formula(given: Any, t: Any, x: Any, label: str) -> Any:
    import sympy

    from mcdsl._graph.tracing.from_sympy import to_numpy

    named = {"t": t, "x": x}
    if isinstance(given, sympy.Lambda):
        if len(given.variables) != 2:
            raise ArgumentError(f"{label} must take the time and the state: Lambda((t, x), ...).")
        named, given = dict(zip(map(str, given.variables), (t, x), strict=True)), given.expr

    def visit(part: Any) -> Any:
        if isinstance(part, sympy.MatrixBase):
            part = list(part) if part.cols == 1 else part.tolist()
        if isinstance(part, list | tuple | sympy.Tuple):
            return [visit(each) for each in part]
        if not is_sympy(part):
            return part
        symbols = [each for each in part.free_symbols if str(each) in named]
        return to_numpy(part, {each: named[str(each)] for each in symbols})

    return visit(given)

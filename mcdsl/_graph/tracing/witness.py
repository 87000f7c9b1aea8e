"""Seeing what a stand-in cannot: that a function caught an exception, or called `type`."""

import builtins
import dis
import functools
from collections.abc import Iterator
from types import CodeType, FrameType
from typing import Any

from mcdsl._graph.tracing.frames import Listener, author, may_be_about_an_argument
from mcdsl._graph.tracing.rebinding import may_tell_an_imitation
from mcdsl._graph.tracing.state import Imitation, Trace, UntraceableError, current_trace

_ASKERS = frozenset(map(id, (type, hasattr, dir, vars)))
_LOADS = ("LOAD_FAST", "LOAD_FAST_CHECK", "LOAD_DEREF", "LOAD_GLOBAL")
_FILLERS = ("PUSH_NULL", "EXTENDED_ARG", "LOAD_CONST", "PRECALL")


class Witness:
    """Listens to the frames of the function that `state` traces."""

    def __init__(self, state: Trace) -> None:
        self._state = state

    def enter(self, frame: FrameType) -> Listener | None:
        if author(frame) in ("numpy", "python") or current_trace.get() is not self._state:
            return None
        if author(frame) == "user" and not self._state.void and may_tell_an_imitation(frame):
            self._state.void = UntraceableError("it compares objects with `is`", frame)
        frame.f_trace_lines = any(_is_asker(frame, name) for name in frame.f_code.co_names)
        return self._listen

    def _listen(self, frame: FrameType, event: str, arg: Any) -> Listener:
        if current_trace.get() is not self._state or self._state.void:
            return self._listen
        if event == "exception" and may_be_about_an_argument(arg[1]):
            self._state.void = UntraceableError(f"it meets {arg[0].__name__}: {arg[1]}", frame)
        elif event == "line":
            for name, subject in _global_uses(frame.f_code).get(frame.f_lineno, ()):
                if _is_asker(frame, name) and _may_be_stand_in(frame, subject):
                    self._state.void = UntraceableError(f"it calls {name}() on a value", frame)
        return self._listen


def _is_asker(frame: FrameType, name: str) -> bool:
    return id(frame.f_globals.get(name, vars(builtins).get(name))) in _ASKERS


def _may_be_stand_in(frame: FrameType, name: str | None) -> bool:
    if name is None:
        return True
    try:
        # By subscript, which gives what a twin sees.
        subject = (frame.f_locals if name in frame.f_locals else frame.f_globals)[name]
    except KeyError:
        return False
    return issubclass(type(subject), Imitation)


@functools.lru_cache(maxsize=256)
def _global_uses(code: CodeType) -> dict[int, list[tuple[str, str | None]]]:
    """For each line, the globals that it reads, each with the variable that it is called on.

    None stands for any other use, and for a variable that the line itself may change.
    """
    steps = [each for each in dis.get_instructions(code) if each.opname not in _FILLERS]
    stored = {(_line(each), name) for each in steps for name in _stored(each)}
    uses: dict[int, list[tuple[str, str | None]]] = {}
    for place, step in enumerate(steps):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            first, then = [*steps[place + 1 : place + 3], step, step][:2]
            is_plain = first.opname in _LOADS and then.opname == "CALL"
            is_known = is_plain and (_line(step), first.argval) not in stored
            uses.setdefault(_line(step), []).append(
                (step.argval, first.argval if is_known else None)
            )
    return uses


def _line(step: dis.Instruction) -> int:
    return (step.positions and step.positions.lineno) or 0


def _stored(step: dis.Instruction) -> Iterator[str]:
    if step.opname.startswith("STORE_"):
        yield from step.argval if isinstance(step.argval, tuple) else [step.argval]

"""A kernel's marks: equal marks mean that two kernels' moments can be merged."""

from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from mcdsl._errors import McdslError
from mcdsl._graph.blocks import allocate
from mcdsl._graph.costly import made_up_values
from mcdsl._graph.written import runs_users_code
from mcdsl._kernel.kernel import Kernel
from mcdsl._kernel.random_draws import fill_at_random
from mcdsl._kernel.streams import Stream
from mcdsl._laws.base import Law, Noise
from mcdsl._laws.from_functions.pushforward import Pushforward
from mcdsl._store.fingerprints.marks import Mark, Sketch, digest, joined, sketch

PROBE_UNITS = 8
_MOST_ROWS = 256
_MOST_SEPARATE_NUMBERS = 16


def kernel_marks(kernel: Kernel) -> dict[str, Mark]:
    points = type(kernel.points).__name__, _thinned(attrs.astuple(kernel.points, recurse=False))
    form, numbers = settings_of([points, kernel.columns, kernel.scales, kernel.widths])
    return {"form": form, "settings": numbers, "columns": _columns(kernel)}


def calls_as_it_is(kernel: Kernel) -> bool:
    """Whether the kernel calls a function that may be slow, or whose globals may be edited."""
    return kernel.is_opaque or runs_users_code([s for s in kernel.supplies if isinstance(s, Law)])


def _thinned(thing: Any) -> Any:
    """Some rows stand for the whole of a long array."""
    if isinstance(thing, tuple):
        return tuple(map(_thinned, thing))
    if isinstance(thing, np.ndarray) and thing.ndim:
        return len(thing), thing[:: 1 + len(thing) // _MOST_ROWS]
    return thing


def _columns(kernel: Kernel) -> Mark:
    """The columns of a few fixed units."""
    units = min(PROBE_UNITS, kernel.block, kernel.points.capacity or PROBE_UNITS)
    inputs = [allocate(units, *form) for form in kernel.inputs]
    outputs = [allocate(units, shape) for shape in kernel.widths]
    rng = np.random.Generator(np.random.PCG64(0))
    try:
        with np.errstate(all="ignore"), made_up_values():
            if kernel.points.capacity:
                kernel.points.filler(kernel.supplies, Stream(0), kernel.block)(inputs, 0)
            else:
                supplies = [supply or Noise("uniform") for supply in kernel.supplies]
                fill_at_random(supplies, inputs, rng)
            spare = [allocate(units, *form) for form in kernel.gauged]
            spare += kernel.program.allocate_buffers(units)
            kernel.program.load()(*inputs, *outputs, *spare)
    except McdslError:
        return "none"
    return joined([sketch(each) for each in outputs])


def settings_of(thing: Any) -> tuple[str, Sketch]:
    """A digest of how `thing` is built, and a sketch of its numbers. Functions do not count."""
    form: list[Any] = []
    numbers = []
    for item in flattened(thing):
        if isinstance(item, np.ndarray):
            form.append(item.shape)
            whole = item.reshape(1 if item.size <= _MOST_SEPARATE_NUMBERS else item.size, -1)
            numbers += [sketch(whole, slack=0)] if item.size else []
        else:
            form.append(item if isinstance(item, str) else "")
    return digest(form), joined(numbers)


def flattened(thing: Any) -> Iterator[Any]:
    """The text, float arrays and other objects within laws, stages, points and containers."""
    if isinstance(thing, Mapping):
        yield from flattened(list(thing.items()))
    elif isinstance(thing, type) and issubclass(thing, Law):
        yield thing.__name__
    elif hasattr(thing, "_arguments"):
        # Saved runs know this law by the name of its public form.
        yield "Transformed" if type(thing) is Pushforward else type(thing).__name__
        yield from flattened(thing._arguments())
    elif attrs.has(type(thing)):
        yield type(thing).__name__
        yield from flattened(attrs.astuple(thing, recurse=False))
    elif isinstance(thing, str | slice | None):
        yield str(thing)
    elif isinstance(thing, np.ndarray) and thing.dtype.kind in "OUS":
        yield digest([str(each) for each in thing.flat])
    elif (array := _as_floats(thing)) is not None:
        yield array
    elif isinstance(thing, list | tuple):
        for each in thing:
            yield from flattened(each)
    else:
        yield thing


def _as_floats(thing: Any) -> Any:
    is_sequence = isinstance(thing, list | tuple)
    try:
        if getattr(thing, "is_Number", False) is True:
            return np.array(float(thing))
        if is_sequence and not all(isinstance(each, int | float | np.number) for each in thing):
            return None
        if is_sequence or isinstance(thing, int | float | complex | np.generic | np.ndarray):
            array = np.asarray(thing)
            parts = np.array([array.real, array.imag]) if array.dtype.kind == "c" else array
            return parts.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        pass
    return None

"""An input that is a function of other inputs, and gives a value or a law.

A law's parameters are captured as any function's outputs are, so they are traced where they can
be, and audited. All else about the law, its *form*, must be the same whatever the draws.
"""

import inspect
from collections.abc import Callable, Mapping
from types import FunctionType
from typing import Any

import attrs
import numpy as np

from mcdsl._errors import FunctionError, McdslError
from mcdsl._graph.node import Node
from mcdsl._graph.tracing.parameters import Parameters
from mcdsl._graph.tracing.state import StandIn
from mcdsl._graph.tracing.values import Values
from mcdsl._laws.adapters.adapt import as_law, as_scipy_call
from mcdsl._laws.base import Law
from mcdsl._laws.dependent.scope import takes_parameters
from mcdsl._laws.from_functions.pushforward import Pushforward
from mcdsl._laws.from_functions.transformed import Transformed
from mcdsl._laws.mixed import Mixed, among_draws, is_random, parts_of, stretched
from mcdsl._laws.scalar import Affine
from mcdsl._values import Filled

_SETTINGS = frozenset({"size", "replace", "T", "steps", "times", "components", "correlation"})
_FEWER_DRAWS = 2


@attrs.frozen
class _Slot:
    """Stands for a number or an array in a law's form."""

    place: int


@attrs.frozen(eq=False)
class _Function:
    """A function within a law. Each call may make it anew, from the same code and variables."""

    function: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Function) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self.function.__code__)

    @property
    def _content(self) -> tuple[Any, ...]:
        function = self.function
        held = [cell.cell_contents for cell in function.__closure__ or ()]
        held += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        return function.__code__, [e if type(e) in (int, float) else (id(e),) for e in held]


def _as_call(thing: Any) -> Any:
    """`thing` as the record of a call, if it is a law whose parameters may vary."""
    if not issubclass(type(thing), Law):
        if issubclass(type(thing), StandIn | np.ndarray) or not is_random(thing):
            return thing
        return as_scipy_call(thing) or _as_call(as_law(thing, "Sample"))
    if isinstance(thing, Affine):
        return stretched(thing.law, thing.factor, thing.shift)
    if thing.__class__ is Transformed:
        return Mixed(Pushforward, {"law": thing.law, "f": thing.f})
    if isinstance(thing, Mixed) or not takes_parameters(thing.__class__):
        return thing
    return Mixed(thing.__class__, attrs.asdict(thing, recurse=False))


def _form(thing: Any, numbers: list[Any]) -> Any:
    """`thing` with slots in place of its parameters, which are added to `numbers`."""
    if type(thing) in (list, tuple):
        return [_form(each, numbers) for each in thing]
    thing = _as_call(thing)
    kind = type(thing)
    if issubclass(kind, Mixed):
        given = thing.arguments
        return Mixed(
            thing.kind, {n: e if n in _SETTINGS else _form(e, numbers) for n, e in given.items()}
        )
    is_array = issubclass(kind, np.ndarray) and thing.dtype.kind in "biuf"
    if is_array or issubclass(kind, StandIn | int | float | np.number | np.bool_):
        numbers.append(thing)
        return _Slot(len(numbers) - 1)
    return _Function(thing) if kind is FunctionType else thing


def _filled(form: Any, numbers: list[Any]) -> Any:
    """The law of this form. It stays the record of a call only where it holds a node or a law."""
    if isinstance(form, list):
        return [_filled(each, numbers) for each in form]
    if isinstance(form, _Slot | _Function):
        return numbers[form.place] if isinstance(form, _Slot) else form.function
    if not isinstance(form, Mixed):
        return form
    call = Mixed(form.kind, {name: _filled(each, numbers) for name, each in form.arguments.items()})
    if any(isinstance(each, Node | Mixed) for each in [*parts_of(call), *call.arguments.values()]):
        return call
    if call.kind is None:
        return call.arguments["law"]._stretched(call.arguments["factor"], call.arguments["shift"])
    is_frozen = not isinstance(call.kind, type)
    if is_frozen and any(map(is_random, call.arguments.values())):
        return call
    return call.kind(**call.arguments)


class _ParametersOf(Filled):
    """A function that gives a law, as one that gives the parameters that vary.

    Attributes:
        form, numbers: what it gave on the fixed draws.
        varying: the places among those numbers of the ones that it returns.
    """

    form: Any
    numbers: list[Any]
    varying: list[int]
    label: str

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.function)

    def __reduce__(self) -> Any:
        return type(self), (self.function,), dict(vars(self))

    def __setstate__(self, state: Any) -> None:
        vars(self).update(state)

    def __call__(self, /, *args: Any, **named: Any) -> Any:
        form, numbers = _called(self.function, args, named)
        is_alike = form == self.form and all(
            place in self.varying
            or (not issubclass(type(ours), StandIn) and np.array_equal(ours, first))
            for place, (ours, first) in enumerate(zip(numbers, self.numbers, strict=True))
        )
        if not is_alike:
            raise _unlike(self.label)
        return tuple(numbers[place] for place in self.varying)


def _called(function: Any, args: Any, named: Mapping[str, Any]) -> tuple[Any, list[Any]]:
    numbers: list[Any] = []
    with among_draws():
        return _form(function(*args, **named), numbers), numbers


def _unlike(label: str) -> FunctionError:
    return FunctionError(
        f"{label} must give one kind of law, whose parameters alone depend on that draw's inputs. "
        "Its size, its times and any function inside it must not, and nothing may mix draws. To "
        "choose between laws, name both and derive the choice with np.where."
    )


def input_from(function: Any, given: Values, label: str, capture: Callable[[Any], Values]) -> Any:
    """A node for the function's value, or the law that it gives, with nodes for parameters."""
    found = _on_probes(function, given) if Parameters.of(function).signature else None
    if found is None or not is_random(found[0][0]):
        values = capture(function)
        if len(values.nodes) > 1 or values.names is not None:
            raise FunctionError(
                f"{label} must give one law or one array. Give each value an input of its own."
            )
        if values.nodes[0].dtype == object and is_random(values.probes[0].flat[0]):
            raise _unlike(label)
        return values.nodes[0]
    (form, numbers), (other_form, others) = found
    if form != other_form or isinstance(form, list):
        raise _unlike(label)
    reader = _ParametersOf(function)
    reader.form, reader.numbers, reader.label = form, numbers, label
    reader.varying = [
        place
        for place, pair in enumerate(zip(numbers, others, strict=True))
        if others is numbers or np.shape(pair[0]) != np.shape(pair[1])
    ]
    if not reader.varying:
        reader(**dict(zip(given.names or (), (each[1:] for each in given.probes), strict=True)))
        return _filled(form, numbers)
    nodes = dict(zip(reader.varying, capture(reader).nodes, strict=True))
    return _filled(form, [nodes.get(place, each) for place, each in enumerate(numbers)])


@np.errstate(all="ignore")
def _on_probes(function: Any, given: Values) -> list[tuple[Any, list[Any]]] | None:
    """What it gives for two lengths of batch, or twice what it gives for one draw."""
    probes = dict(zip(given.names or (), given.probes, strict=True))
    try:
        return [
            _called(function, (), {name: np.array(each[first:]) for name, each in probes.items()})
            for first in (0, _FEWER_DRAWS)
        ]
    except McdslError:
        raise
    except Exception:
        pass
    try:
        return [_called(function, (), {n: each.tolist()[0] for n, each in probes.items()})] * 2
    except McdslError:
        raise
    except Exception:
        # Capturing it tells what is wrong.
        return None

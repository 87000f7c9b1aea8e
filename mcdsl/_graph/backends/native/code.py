"""Functions, loops and memory in LLVM's intermediate form, written as text."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from attrs import frozen

from mcdsl._graph.backends.native.values import (
    BOOL,
    BYTE,
    INT,
    DType,
    Value,
    type_text,
)

# Beyond this, copies of a function cost more to compile than they save.
_MOST_INLINED_CALLS = 12


class Module:
    """Functions that are compiled together."""

    def __init__(self) -> None:
        self.declarations: dict[str, None] = {}
        self.functions: list[Code] = []
        self.shared: dict[tuple[Any, ...], tuple[Code, Value]] = {}

    def function(self, name: str, arguments: int) -> "Code":
        """A function of 64-bit integers, which may be addresses. It returns nothing."""
        code = Code(self, name, [(INT, 0)] * arguments)
        self.functions.append(code)
        return code

    def text(self) -> str:
        parts = [f"declare {each}" for each in self.declarations]
        parts += [code.text("void", "ret void") for code in self.functions]
        for code, result in self.shared.values():
            inlining = "alwaysinline" if code.calls <= _MOST_INLINED_CALLS else "noinline"
            parts.append(code.text(f"internal {result.type}", f"ret {result}", inlining))
        return "\n".join(parts)


class Code:
    """The body of one function."""

    def __init__(self, module: Module, name: str, arguments: Sequence[tuple[DType, int]]) -> None:
        self.module, self.name, self.calls = module, name, 0
        self.arguments = [Value(self, f"%a{k}", *form) for k, form in enumerate(arguments)]
        self._variables: list[str] = []
        self._lines: list[str] = []

    def text(self, result: str, ending: str, attributes: str = "") -> str:
        arguments = ", ".join(map(str, self.arguments))
        # Without the first, LLVM halves 512-bit vectors on processors that have them.
        attributes += ' "min-legal-vector-width"="512" nounwind'
        head = f"define {result} @{self.name}({arguments}) {attributes} {{"
        return "\n".join([head, *self._variables, *self._lines, ending, "}"])

    def write(self, instruction: str) -> None:
        self._lines.append(instruction)

    def assign(self, instruction: str) -> str:
        name = f"%v{len(self._lines)}"
        self._lines.append(f"{name} = {instruction}")
        return name

    def declare(self, declaration: str) -> None:
        self.module.declarations[declaration] = None

    def number(self, number: Any, dtype: DType = INT, lanes: int = 0) -> Value:
        return number if isinstance(number, Value) else Value.of(self, number, dtype, lanes)

    def lane_numbers(self, lanes: int) -> Value:
        return Value(self, f"<{', '.join(f'i64 {k}' for k in range(lanes))}>", INT, lanes)

    def variable(self, first: Value) -> "Variable":
        name = f"%m{len(self._variables)}"
        self._variables.append(f"{name} = alloca {first.type}")
        variable = Variable(name, first)
        variable.set(first)
        return variable

    def call(self, function: Callable[..., Value], *args: Value) -> Value:
        """`function(*args)`, whose instructions the module holds only once."""
        forms = [(each.dtype, each.lanes) for each in args]
        key = (function, *forms)
        if key not in self.module.shared:
            code = Code(self.module, "", forms)
            result = function(*code.arguments)
            code.name = f"f{len(self.module.shared)}"
            self.module.shared[key] = code, result
        code, result = self.module.shared[key]
        code.calls += 1
        text = self.assign(f"call {result.type} @{code.name}({', '.join(map(str, args))})")
        return Value(self, text, result.dtype, result.lanes)

    def call_at(self, address: Value, *args: Value) -> None:
        """Call a function that was made by `Module.function`."""
        pointer = self.assign(f"inttoptr {address} to ptr")
        self.write(f"call void {pointer}({', '.join(map(str, args))})")

    @contextlib.contextmanager
    def when(self, condition: Value, rarely: bool = False) -> Iterator[None]:
        """What is written within runs if the condition holds in any lane."""
        test, label = condition.any(), f"b{len(self._lines)}"
        if rarely:
            test = test.intrinsic("expect", False)
        self.write(f"br {test}, label %{label}, label %{label}.end\n{label}:")
        yield
        self.write(f"br label %{label}.end\n{label}.end:")

    @contextlib.contextmanager
    def repeat(self, condition: Callable[[], Value]) -> Iterator[None]:
        """What is written within runs for as long as the condition holds in any lane."""
        label = f"l{len(self._lines)}"
        self.write(f"br label %{label}\n{label}:")
        self.write(f"br {condition().any()}, label %{label}.body, label %{label}.end")
        self.write(f"{label}.body:")
        yield
        self.write(f"br label %{label}\n{label}.end:")

    @contextlib.contextmanager
    def loop(self, start: Any, stop: Any, step: Any = 1) -> Iterator[Value]:
        counter = self.variable(self.number(start))
        with self.repeat(lambda: counter.get() < stop):
            place = counter.get()
            yield place
            counter.set(place + step)


@frozen(eq=False)
class Variable:
    """A value that loops and branches may change. LLVM keeps it in registers."""

    name: str
    model: Value

    def get(self) -> Value:
        return self.model.derive(f"load {self.model.type}, ptr {self.name}")

    def set(self, value: Any) -> None:
        self.model.code.write(f"store {self.model.like(value)}, ptr {self.name}")


@frozen(eq=False)
class Memory:
    """An array of `dtype` that starts at an address. Places count its elements."""

    code: Code
    pointer: str
    dtype: DType

    @classmethod
    def at(cls, address: Value, dtype: DType) -> "Memory":
        return cls(address.code, address.code.assign(f"inttoptr {address} to ptr"), dtype)

    @property
    def _held(self) -> DType:
        return BYTE if self.dtype == BOOL else self.dtype

    def shifted(self, places: Any) -> "Memory":
        step = f"getelementptr {type_text(self._held)}, ptr {self.pointer}"
        return Memory(
            self.code, self.code.assign(f"{step}, {self.code.number(places)}"), self.dtype
        )

    def load(self, place: Any = 0, lanes: int = 0) -> Value:
        source = f"{type_text(self._held, lanes)}, ptr {self.shifted(place).pointer}"
        text = self.code.assign(f"load {source}, align {self._held.itemsize}")
        return Value(self.code, text, self._held, lanes).to(self.dtype)

    def store(self, place: Any, value: Value) -> None:
        target = f"ptr {self.shifted(place).pointer}, align {self._held.itemsize}"
        self.code.write(f"store {value.to(self._held)}, {target}")

    def gather(self, places: Value) -> Value:
        """One element for each lane. Separate loads match or beat the processors' own gathers."""
        if not places.lanes:
            return self.load(places)
        result = Value(self.code, "poison", self.dtype, places.lanes)
        for lane in range(places.lanes):
            loaded = self.load(places.lane(lane))
            result = result.derive(f"insertelement {result}, {loaded}, i64 {lane}")
        return result


def mended(usual: Value, odd: Value, careful: Callable[[], Value]) -> Value:
    """`usual`, but in the rare lanes that are `odd`, what `careful` gives.

    No lane's result depends on its neighbours, so none depends on the width of the vector.
    """
    code: Code = usual.code
    result = code.variable(usual)
    with code.when(odd, rarely=True):
        result.set(usual.derive(f"select {odd}, {careful()}, {usual}"))
    return result.get()

"""From a graph to numpy source that computes each value once, into reused buffers."""

import functools
import keyword
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from types import CodeType
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._graph import runtime
from mcdsl._graph.backends.protocol import Routine
from mcdsl._graph.blocks import allocate
from mcdsl._graph.node import LEAF, Node, Op, ordered, remembered
from mcdsl._types import Array, Function, Shape

_LONGEST_INLINE_ARRAY = 8


@frozen(eq=False)
class Program:
    """Generated source for `name(*inputs, *outputs, *buffers)`, with what it refers to."""

    name: str
    source: str
    namespace: dict[str, Any]
    buffers: tuple[tuple[Shape, np.dtype[Any]], ...]

    def load(self) -> Function:
        scope = dict(self.namespace)
        exec(_compiled(self.source), scope)
        function: Function = scope[self.name]
        return function

    def allocate_buffers(self, draws: int) -> list[Array]:
        return [allocate(draws, shape, dtype) for shape, dtype in self.buffers]


@functools.lru_cache(maxsize=256)
def _compiled(source: str) -> CodeType:
    return compile(source, "<mcdsl kernel>", "exec")


def generate(routine: Routine) -> Program:
    """The numpy back end."""
    what = (generate, routine.name, routine.in_place, *(name for name, _ in routine.outputs))
    nodes = [*routine.inputs, *routine.roots]
    return remembered(what, nodes, lambda: _Writer(routine.name).write(routine))


class _Writer:
    def __init__(self, name: str) -> None:
        self.taken = {"np", "runtime"}
        self.name = self._fresh(name)
        self.namespace: dict[str, Any] = {}
        self.legend: list[str] = []
        self.listings: list[str] = []
        self.lines: list[str] = []
        self.text: dict[Node, str] = {}
        self.functions: dict[int, str] = {}
        self.buffers: dict[str, tuple[Shape, np.dtype[Any]]] = {}
        self.free: dict[Any, list[str]] = defaultdict(list)
        # The node whose memory each node lives in, and how many reads of that memory remain.
        self.owner: dict[Node, Node] = {}
        self.reads: Counter[Node] = Counter()
        self.reusable: set[Node] = set()
        self.temporaries: set[Node] = set()

    def write(self, routine: Routine) -> Program:
        inputs, outputs, roots = routine.inputs, routine.outputs, routine.roots
        order = ordered(roots)
        for node in order:
            shared = node.op.storage == "view" and node.args
            self.owner[node] = self.owner[node.args[0]] if shared else node
            self.reads.update(self.owner[arg] for arg in node.args)
        self.reads.update(self.owner[root] for root in roots)
        for node in inputs:
            self.text[node] = self._fresh(node.params["name"])
        self.reusable.update(inputs if routine.in_place else ())
        targets = [self._fresh(name) for name, _ in outputs]
        direct = dict(zip(roots[::-1], targets[::-1], strict=True))
        if not routine.in_place:
            self._house_in_outputs(order, direct)
        for node in order:
            if node.op is not LEAF and not node.is_constant:
                self._compute(node, direct.get(node))
        for root, target in zip(roots, targets, strict=True):
            if self._operand(root) != target:
                self.lines.append(f"{target}[...] = {self._operand(root)}")
        parameters = [self.text[node] for node in inputs] + targets + list(self.buffers)
        return Program(
            self.name, self._source(parameters), self.namespace, (*self.buffers.values(),)
        )

    def _house_in_outputs(self, order: Sequence[Node], homes: dict[Node, str]) -> None:
        """Let the values that lead up to an output be computed in it, to touch less memory."""
        last_reader = {self.owner[arg]: node for node in order for arg in node.args}
        kept = {self.owner[root] for root in homes}
        for node in reversed(order):
            if node not in homes or node.op.storage != "elementwise":
                continue
            for arg in node.args:
                is_buffered = arg.op.storage in ("elementwise", "into") and arg not in kept
                fits = (arg.shape, arg.dtype) == (node.shape, node.dtype)
                unshared = all(other == arg or self.owner[other] != arg for other in node.args)
                if is_buffered and fits and unshared and last_reader[arg] is node:
                    homes[arg] = homes[node]
                    break

    def _source(self, parameters: list[str]) -> str:
        body = "\n".join(f"    {line}" for line in self.lines or ["pass"])
        imports = "import numpy as np"
        if "runtime." in body:
            imports += "\nfrom mcdsl._graph import runtime"
        listings = [
            "\n".join(f"# {line}".rstrip() for line in text.splitlines()) for text in self.listings
        ]
        parts = [
            imports,
            "\n".join(self.legend),
            *listings,
            f"def {self.name}({', '.join(parameters)}):\n{body}",
        ]
        return "\n\n".join(part for part in parts if part) + "\n"

    def _compute(self, node: Node, target: str | None) -> None:
        plain = all(arg.is_constant or arg.dtype == np.float64 for arg in node.args)
        operands = [self._operand(arg, plain) for arg in node.args]
        if node.op.name == "index":
            call = f"{operands[0]}[{index_text(node.params['key'], self._literal)}]"
        else:
            operands += [f"{key}={self._literal(value)}" for key, value in node.params.items()]
            call = f"{self._function(node.op)}({', '.join(operands)})"
        spent = self._spend(node)
        if node.op.storage in ("view", "fresh") or node.dtype.kind not in "biufc":
            self.text[node] = self._fresh("t", numbered=True)
            self.lines.append(f"{self.text[node]} = {call}")
            self.temporaries.add(node)
        else:
            in_place = [
                each
                for each in spent
                if node.op.storage == "elementwise"
                and each in self.reusable
                and (each.shape, each.dtype) == (node.shape, node.dtype)
                and all(arg == each or self.owner[arg] != each for arg in node.args)
            ]
            if target is None:
                target = self.text[in_place[0]] if in_place else self._buffer(node)
                spent = [each for each in spent if each not in in_place[:1]]
                self.reusable.add(node)
            self.text[node] = target
            self.lines.append(f"{call[:-1]}, out={target})")
        for each in spent:
            if each in self.reusable:
                self.free[each.shape, each.dtype].append(self.text[each])
            elif each in self.temporaries:
                self.lines.append(f"del {self.text[each]}")

    def _spend(self, node: Node) -> list[Node]:
        """The owners of memory that nothing reads after `node`."""
        owners = [self.owner[arg] for arg in node.args]
        self.reads.subtract(owners)
        return [each for each in dict.fromkeys(owners) if not self.reads[each]]

    def _buffer(self, node: Node) -> str:
        if free := self.free[node.shape, node.dtype]:
            return free.pop()
        name = self._fresh("b", numbered=True)
        self.buffers[name] = (node.shape, node.dtype)
        return name

    def _operand(self, node: Node, plain: bool = False) -> str:
        if not node.is_constant:
            return self.text[node]
        if not node.shape:
            among_floats = plain and node.dtype.kind in "if" and isinstance(node.value, np.generic)
            return self._literal(
                node.value.item() if among_floats and node.dtype.itemsize == 8 else node.value
            )
        if node not in self.text:
            self.text[node] = self._literal(node.value)
        return self.text[node]

    def _literal(self, value: Any) -> str:
        if isinstance(value, tuple):
            return f"({', '.join(map(self._literal, value))}{',' * (len(value) == 1)})"
        if type(value) in (int, bool, str, type(None)):
            return repr(value)
        if isinstance(value, float) and not isinstance(value, np.generic):
            return repr(float(value)).replace("inf", "np.inf").replace("nan", "np.nan")
        if isinstance(value, np.generic) and value.dtype.char in "bhilqefd" and np.isfinite(value):
            return f"np.{value.dtype.name}({value.item()!r})"
        name = self._fresh("c", numbered=True)
        self.namespace[name] = value
        small = np.size(value) <= _LONGEST_INLINE_ARRAY
        shown = np.asarray(value).tolist() if small else f"a constant of shape {np.shape(value)}"
        self.legend.append(f"# {name}: {_one_line(str(shown))}")
        return name

    def _function(self, op: Op) -> str:
        name = getattr(op.function, "__name__", op.name)
        for module_name, module in (("np", np), ("runtime", runtime)):
            if vars(module).get(name) is op.function:
                return f"{module_name}.{name}"
        if id(op.function) not in self.functions:
            self.functions[id(op.function)] = name = self._fresh(op.name)
            self.namespace[name] = op.function
            if label := getattr(op.function, "label", None):
                reason = getattr(op.function, "reason", "")
                text = f"{label}, called as it is" + f", because {reason}" * bool(reason)
                self.legend.append(f"# {name}: {_one_line(text)}")
            if listing := getattr(op.function, "listing", None):
                self.listings.append(f"{name} {listing}")
        return self.functions[id(op.function)]

    def _fresh(self, wish: str, numbered: bool = False) -> str:
        """An identifier like `wish`. Users' names reach the code only through this."""
        stem = re.sub(r"[^A-Za-z0-9_]", "_", wish)[:30].lstrip("_0123456789") or "x"
        name, number = stem, len(self.taken) if len(self.taken) > 200 else 0
        while numbered or name in self.taken or keyword.iskeyword(name):
            name, number, numbered = f"{stem}{number}", number + 1, False
        self.taken.add(name)
        return name


def index_text(key: tuple[Any, ...], literal: Callable[[Any], str]) -> str:
    """What stands between the brackets of an index."""

    def part_text(part: Any) -> str:
        if not isinstance(part, slice):
            return "..." if part is Ellipsis else literal(part)
        ends = ["" if end is None else str(int(end)) for end in (part.start, part.stop, part.step)]
        return ":".join(ends if ends[2] else ends[:2])

    return ", ".join(map(part_text, key))


def _one_line(text: str) -> str:
    return "".join(each if each.isprintable() else " " for each in text)

"""Values in LLVM's intermediate form. Arithmetic on them writes instructions.

Nothing carries a fast-math flag, so LLVM neither reorders nor fuses what is written.
"""

import re
import struct
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

DType = np.dtype[Any]
BOOL, BYTE, INT, WORD, REAL = map(np.dtype, ("bool", "uint8", "int64", "uint64", "float64"))


def type_text(dtype: DType, lanes: int = 0) -> str:
    if dtype.kind == "f":
        element = "double" if dtype.itemsize == 8 else "float"
    else:
        element = "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"
    return f"<{lanes} x {element}>" if lanes else element


def _binary(real: str, signed: str, unsigned: str = "", flipped: bool = False) -> Any:
    def method(self: "Value", other: Any) -> "Value":
        first, second = self.matched(other)[:: -1 if flipped else 1]
        name = {"f": real, "i": signed}.get(first.dtype.kind, unsigned or signed)
        dtype = BOOL if "cmp" in name else first.dtype
        return first.derive(f"{name} {first}, {second.text}", dtype)

    return method


_Operator = Callable[["Value", Any], "Value"]


class Value:
    """A vector of `lanes` numbers, or with no lanes a scalar, which spreads where it meets one."""

    __slots__ = ("code", "dtype", "lanes", "text")
    __array_ufunc__ = None

    def __init__(self, code: Any, text: str, dtype: DType, lanes: int = 0) -> None:
        self.code, self.text, self.dtype, self.lanes = code, text, dtype, lanes

    @classmethod
    def of(cls, code: Any, number: Any, dtype: DType, lanes: int = 0) -> "Value":
        if dtype.kind == "f":
            text = "0x" + struct.pack(">d", float(number)).hex()
        else:
            text = str(int(number))
        return cls(code, f"splat ({type_text(dtype)} {text})" if lanes else text, dtype, lanes)

    @property
    def type(self) -> str:
        return type_text(self.dtype, self.lanes)

    @property
    def is_number(self) -> bool:
        """Whether it is known while the code is written, and is not NaN."""
        bits = re.search("0x([0-9a-f]+)", self.text)
        return self.text[0] != "%" and not (bits and int(bits[1], 16) % 2**63 > 2047 << 52)

    def __str__(self) -> str:
        return f"{self.type} {self.text}"

    def __bool__(self) -> bool:
        raise TypeError("A value is not known until the code runs.")

    def derive(self, instruction: str, dtype: DType | None = None) -> "Value":
        dtype = self.dtype if dtype is None else dtype
        return Value(self.code, self.code.assign(instruction), dtype, self.lanes)

    def like(self, other: Any) -> "Value":
        """`other` with at least these lanes, and if it is a number, in this type."""
        if isinstance(other, Value):
            return other.spread(self.lanes)
        return Value.of(self.code, other, self.dtype, self.lanes)

    def matched(self, other: Any) -> tuple["Value", "Value"]:
        other = self.like(other)
        return self.spread(other.lanes), other

    def spread(self, lanes: int) -> "Value":
        if self.lanes or not lanes:
            return self
        vector = type_text(self.dtype, lanes)
        first = self.code.assign(f"insertelement {vector} poison, {self}, i64 0")
        shuffle = (
            f"shufflevector {vector} {first}, {vector} poison, <{lanes} x i32> zeroinitializer"
        )
        return Value(self.code, self.code.assign(shuffle), self.dtype, lanes)

    def lane(self, place: int) -> "Value":
        return Value(self.code, self.code.assign(f"extractelement {self}, i64 {place}"), self.dtype)

    __add__: ClassVar[_Operator] = _binary("fadd", "add")
    __radd__: ClassVar[_Operator] = _binary("fadd", "add", flipped=True)
    __sub__: ClassVar[_Operator] = _binary("fsub", "sub")
    __rsub__: ClassVar[_Operator] = _binary("fsub", "sub", flipped=True)
    __mul__: ClassVar[_Operator] = _binary("fmul", "mul")
    __rmul__: ClassVar[_Operator] = _binary("fmul", "mul", flipped=True)
    # On integers these two round towards zero, as in C.
    __truediv__: ClassVar[_Operator] = _binary("fdiv", "sdiv", "udiv")
    __mod__: ClassVar[_Operator] = _binary("frem", "srem", "urem")
    __rtruediv__: ClassVar[_Operator] = _binary("fdiv", "sdiv", "udiv", flipped=True)
    __and__: ClassVar[_Operator] = _binary("", "and")
    __or__: ClassVar[_Operator] = _binary("", "or")
    __xor__: ClassVar[_Operator] = _binary("", "xor")
    __lshift__: ClassVar[_Operator] = _binary("", "shl")
    __rshift__: ClassVar[_Operator] = _binary("", "ashr", "lshr")
    __lt__: ClassVar[_Operator] = _binary("fcmp olt", "icmp slt", "icmp ult")
    __le__: ClassVar[_Operator] = _binary("fcmp ole", "icmp sle", "icmp ule")
    __gt__: ClassVar[_Operator] = _binary("fcmp ogt", "icmp sgt", "icmp ugt")
    __ge__: ClassVar[_Operator] = _binary("fcmp oge", "icmp sge", "icmp uge")
    equals: ClassVar[_Operator] = _binary("fcmp oeq", "icmp eq")
    differs: ClassVar[_Operator] = _binary("fcmp une", "icmp ne")

    def __neg__(self) -> "Value":
        return self.derive(f"fneg {self}") if self.dtype.kind == "f" else self.like(0) - self

    def __invert__(self) -> "Value":
        return self ^ (1 if self.dtype == BOOL else -1)

    def __abs__(self) -> "Value":
        return self.intrinsic("fabs") if self.dtype.kind == "f" else where(self < 0, -self, self)

    def is_nan(self) -> "Value":
        return self.differs(self)

    def view(self, dtype: DType) -> "Value":
        """The same bits as another type."""
        return self.derive(f"bitcast {self} to {type_text(dtype, self.lanes)}", dtype)

    def to(self, dtype: DType) -> "Value":
        """Converted as by numpy's `astype`, where the value fits."""
        source, target = self.dtype, type_text(dtype, self.lanes)
        if dtype == BOOL and source != BOOL:
            return self.differs(0)
        if target == self.type:
            return Value(self.code, self.text, dtype, self.lanes)
        wider = source == BOOL or dtype.itemsize > source.itemsize
        if source.kind == "f" and dtype.kind == "f":
            name = "fpext" if wider else "fptrunc"
        elif source.kind == "f":
            converted = self.derive(f"fpto{'s' if dtype.kind == 'i' else 'u'}i {self} to {target}")
            return self.derive(f"freeze {target} {converted.text}", dtype)
        elif dtype.kind == "f":
            name = "sitofp" if source.kind == "i" else "uitofp"
        else:
            name = "trunc" if not wider else "sext" if source.kind == "i" else "zext"
        return self.derive(f"{name} {self} to {target}", dtype)

    def intrinsic(self, name: str, *others: Any) -> "Value":
        """One of LLVM's functions whose arguments and result are of one type."""
        args = [self, *map(self.like, others)]
        function = f"{self.type} @llvm.{name}.{self.suffix}"
        self.code.declare(f"{function}({', '.join([self.type] * len(args))})")
        return self.derive(f"call {function}({', '.join(map(str, args))})")

    @property
    def suffix(self) -> str:
        """How LLVM spells the type in the name of an intrinsic."""
        element = f"f{8 * self.dtype.itemsize}" if self.dtype.kind == "f" else type_text(self.dtype)
        return f"v{self.lanes}{element}" if self.lanes else element

    def any(self) -> "Value":
        if not self.lanes:
            return self
        packed = self.code.assign(f"bitcast {self} to i{self.lanes}")
        return Value(self.code, self.code.assign(f"icmp ne i{self.lanes} {packed}, 0"), BOOL)


def _alike(*items: Any) -> list[Value]:
    model = max((each for each in items if isinstance(each, Value)), key=lambda each: each.lanes)
    return [model.like(each) for each in items]


def where(condition: Value, yes: Any, no: Any) -> Value:
    """Two plain numbers are taken as doubles."""
    if not isinstance(yes, Value) and not isinstance(no, Value):
        yes = Value.of(condition.code, yes, REAL, condition.lanes)
    yes, no = (each.spread(condition.lanes) for each in _alike(yes, no))
    chosen: Value = yes.derive(f"select {condition}, {yes}, {no}")
    return chosen


def fma(a: Any, b: Any, c: Any) -> Value:
    """a·b + c, rounded once."""
    first, *rest = _alike(a, b, c)
    return first.intrinsic("fma", *rest)


def sqrt(x: Value) -> Value:
    return x.intrinsic("sqrt")


def copysign(size: Any, sign: Value) -> Value:
    return sign.like(size).intrinsic("copysign", sign)


def at_most(x: Value, limit: Any) -> Value:
    """A NaN in `x` stays."""
    return where(x > limit, limit, x)


def at_least(x: Value, limit: Any) -> Value:
    return where(x < limit, limit, x)

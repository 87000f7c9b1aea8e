"""A function that can tell a stand-in from an array, and does so only on rare draws."""

import contextlib
import functools
import numbers
import sys
import threading
from collections.abc import Sized

import numpy as np
import pytest
import sympy
from scipy import special

from mcdsl import SDE, Heston, InverseCDF, Normal, Transformed
from mcdsl._graph.node import has_opaque, leaf
from mcdsl._graph.tracing.capture import formula
from mcdsl._graph.tracing.traced import UntraceableError, trace
from tests.graph.tracing.support import captured

RARE = np.linspace(-8, 8, 33)
kind_of = type


def capped_if(question):
    return lambda z: np.minimum(z, 5.0) if question(z) else z


@functools.singledispatch
def dispatched(z):
    return False


dispatched.register(np.ndarray, lambda z: True)


def matched(z):
    match z:
        case np.ndarray():
            return True
    return False


def survives(attempt):
    def question(z):
        try:
            attempt(z)
        except:  # noqa: E722
            return False
        return True

    return question


def suppressed(z):
    with contextlib.suppress(TypeError):
        return bool(memoryview(z))
    return False


def returns_from_finally(z):
    done = False
    try:
        done = bool(z.tolist())
    finally:
        return done  # noqa: B012


def rebinds(z):
    return (a := 1) and (a := z) is z and type(a) is np.ndarray


QUESTIONS = {
    "isinstance": lambda z: isinstance(z, np.ndarray),
    "abstract": lambda z: isinstance(z, Sized) and not isinstance(z, numbers.Number),
    "type": lambda z: type(z) is np.ndarray,
    "type's name": lambda z: type(z + 1).__name__ == "ndarray",
    "type, mapped": lambda z: np.ndarray in map(type, [z]),
    "type, renamed": lambda z: kind_of(z) is np.ndarray,
    "type, rebound": rebinds,
    "class": lambda z: z.__class__ is np.ndarray,
    "isscalar": lambda z: not np.isscalar(z),
    "hasattr": lambda z: hasattr(z, "__array_interface__"),
    "getattr": lambda z: getattr(z, "__array_interface__", None) is not None,
    "singledispatch": dispatched,
    "match": matched,
    "bare except": survives(lambda z: z.tobytes()),
    "an error from C": survives(memoryview),
    "an unbound method": survives(np.ndarray.sum),
    "suppress": suppressed,
    "finally": returns_from_finally,
}


@pytest.mark.parametrize("question", QUESTIONS.values(), ids=QUESTIONS)
def test_telling_the_stand_in_from_an_array_voids_the_trace(question):
    function = capped_if(question)
    with pytest.raises(UntraceableError):
        trace(function, leaf("z"))
    assert formula(function, "Law", leaf("z")).is_opaque
    np.testing.assert_array_equal(captured(function, Normal())[1](RARE), np.minimum(RARE, 5))


def idle_handler(z):
    try:
        return np.exp(z)
    except ValueError:
        return 0


def asks_about_other_things(z, strike=1.0, options=None):
    if type(strike) is not float or not isinstance(strike, float) or hasattr(options, "cap"):
        raise TypeError(f"bad {type(z)}")
    try:
        strike = {}["strike"]
    except KeyError:
        return z - strike


@pytest.mark.parametrize(
    "function",
    [
        idle_handler,
        asks_about_other_things,
        lambda z, type="call": z if type == "call" else -z,
        lambda z: np.where(np.ones(len(z), bool), z, 0),
        lambda z: np.column_stack([np.ones(len(z)), z]).sum(axis=1),
        lambda z: np.polynomial.hermite_e.hermeval(z, [1, 2, 3]),
        lambda z: special.ndtr(z) + np.float64(2) * z + np.ndim(z),
        lambda z: sum(z**k for k in range(3)),
    ],
)
def test_ordinary_code_still_traces(function):
    is_traced, computed = captured(function, Normal())
    assert is_traced
    np.testing.assert_allclose(computed(RARE), function(RARE), rtol=1e-14)


@pytest.mark.parametrize(
    "capture", [lambda f: captured(f, Normal()), lambda f: formula(f, "", leaf("z"))]
)
def test_a_debugger_keeps_its_hook_and_sees_the_function(capture):
    seen = []

    def hook(frame, event, arg):
        seen.append(frame.f_code)

    before = sys.gettrace()
    sys.settrace(hook)
    try:
        capture(idle_handler)
        after = sys.gettrace()
    finally:
        sys.settrace(before)
    assert after is hook
    assert idle_handler.__code__ in seen


def test_sympy_expressions_trace():
    x = sympy.Symbol("x")
    assert captured(sympy.erf(x) * sympy.Max(x, 0) + sympy.besselj(0, x**2), Normal())[0]


@pytest.mark.parametrize(
    "law",
    [
        InverseCDF(np.sqrt),
        Transformed(Normal(), np.exp),
        Heston(100, 0.04, 0.05, 2, 0.04, 0.3, -0.7, T=1, steps=2),
        SDE(lambda t, x: -x, 0.3, x0=1.0, T=1, steps=2),
    ],
)
def test_our_own_laws_trace(law):
    assert not has_opaque([formula(law.transform, "", leaf("u", law.noise.shape))])


def test_another_thread_sees_nothing_of_a_trace():
    seen = []

    def look():
        seen.append((sys.gettrace() is None, np.geterr(), type(np.asarray([1.0])), np.zeros))

    def function(z):
        thread = threading.Thread(target=look)
        thread.start()
        thread.join()
        return z

    function(0)
    assert captured(function, Normal())[0]
    assert all(each == seen[0] for each in seen)


def test_the_watch_works_at_a_debuggers_prompt():
    def asks(x):
        return x if type(x) is np.ndarray else np.minimum(x, 3.9)

    found = []

    def prompt(frame, event, arg):
        found.extend(captured(each, Normal())[0] for each in (asks, np.exp))

    previous = sys.gettrace()
    sys.settrace(prompt)
    try:
        (lambda: None)()
    finally:
        sys.settrace(previous)
    assert found == [False, True]


def test_a_graph_that_grows_too_large_is_given_up(monkeypatch):
    def smoothed(x):
        for _ in range(100):
            x = 0.999 * x + 0.001
        return x

    monkeypatch.setattr("mcdsl._graph.tracing.stand_in._MOST_NODES", 50)
    is_traced, computed = captured(smoothed, Normal())
    assert not is_traced
    assert computed(np.zeros(3)) == pytest.approx(1 - 0.999**100)

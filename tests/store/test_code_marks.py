"""An edit that no probe can see is a doubt; a change that cannot matter is none."""

import functools
import importlib.util
import itertools
import sys
import textwrap

import numpy as np
import pytest

from mcdsl import Gamma, Map, ReliabilityWarning, Sample, SavedRunError, load, merge
from tests.kinds import Z
from tests.support import codes

PRELUDE = """
import dataclasses, functools, logging, time, types
import numpy as np
from scipy import interpolate
from mcdsl import *

def spike(z, width):
    return np.asanyarray(z) + 1e6 * (np.abs(np.asanyarray(z) - 1) < width)
"""
OF_F = "\npipeline = Sample(Normal()) >> Map(f)"

EDITS = {
    "literal": "def f(z): return spike(z, {})",
    "global": "WIDTH = {}\ndef f(z): return spike(z, WIDTH)",
    "helper": "def width(): return {}\nf = lambda z: spike(z, width())",
    "closure": "f = (lambda width: lambda z: spike(z, width))({})",
    "default": "def f(z, width={}): return spike(z, width)",
    "partial": "f = functools.partial(spike, width={})",
    "entry": "SETTINGS = dict(a=[1, dict(w={})])\ndef f(z): return spike(z, SETTINGS['a'][1]['w'])",
    "array": "W = np.r_[np.zeros(9999), {}]\ndef f(z): return spike(z, W[-1])",
    "namespace": "S = types.SimpleNamespace(w={})\ndef f(z): return spike(z, S.w)",
    "attribute": """
        @dataclasses.dataclass(slots=True)
        class Model:
            width: float
            def __call__(self, z): return spike(z, self.width)
        f = Model({})""",
    "cached": "@functools.cache\ndef width(): return {}\ndef f(z): return spike(z, width())",
    "vectorized": "f = np.vectorize(lambda z: float(spike(z, {})))",
    "spline": "T = interpolate.interp1d([0, 1], [0, {}])\ndef f(z): return spike(z, T(1))",
    "caught": """
        def f(z):
            z = np.asanyarray(z)
            try:
                assert (np.abs(z - 1) > {}).all()
            except AssertionError:
                return z * 0
            return z""",
    "law": """
        class Spiked(Law):
            def sample(self, rng, n): return spike(rng.normal(size=n), {})
        pipeline = Sample(Spiked())""",
    "drift": "pipeline = Sample(SDE(lambda t, x: 1e6 * (abs(x - 2) < {}), 1, 1, T=1, steps=2))",
    "delta": "pipeline = Sample(Normal()) >> Delta(lambda m: m + (abs(m - 0.01) < {}))",
}

SETTLED = "def f(z):\n    y = np.asanyarray(z)\n    return spike(y, 1e-9)"
HARMLESS = {
    "layout": """
        def g(z):
            'What it is.'
            w = np.asanyarray(  # Why.
                z)
            return spike(w, 1e-9)
        f = g""",
    "messages": SETTLED.replace(
        "    return", "    logging.debug('%s', y)\n    time.sleep(0)\n    return"
    ),
    "a check": SETTLED.replace("    return", "    if y.size > 1e9: raise MemoryError\n    return"),
    "another global": f"{SETTLED}\nUNUSED = 3",
}

WORKING_MEMORY = {
    "counter": "N = 0\ndef f(z):\n    global N\n    N += 1\n    return np.asanyarray(z)",
    "log": "L = []\ndef f(z):\n    if len(z) > 999: L.append(1)\n    return np.asanyarray(z)",
    "aliased": "B = np.zeros(1)\nf = lambda z: (np.add(B, 1, B), np.asanyarray(z))[1]",
}


@pytest.fixture
def written(tmp_path, monkeypatch):
    """Gives the pipeline of a module with that source, as a later session would import it."""
    count = itertools.count()

    def pipeline(source):
        source, name = textwrap.dedent(source), f"model_{next(count)}"
        (file := tmp_path / f"{name}.py").write_text(
            PRELUDE + source + OF_F * ("pipeline" not in source)
        )
        spec = importlib.util.spec_from_file_location(name, file)
        monkeypatch.setitem(sys.modules, name, module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        return module.pipeline

    return pipeline


@pytest.mark.mostly_sweep
@pytest.mark.parametrize("source", EDITS.values(), ids=EDITS)
def test_an_edit_between_the_probes_is_a_doubt(source, written, path):
    written(source.format(1e-9)).run(n=1000, seed=1).save(path)
    same = written(source.format(1e-9)).run(n=2000, resume=load(path))
    assert codes(same) == codes(load(path))
    edited = written(source.format(2e-9))
    with pytest.warns(ReliabilityWarning, match="function-edited"):
        edited.run(n=2000, resume=load(path))
    with pytest.warns(ReliabilityWarning, match="function-edited"):
        merge(load(path), edited.run(n=1000, seed=2))


@pytest.mark.parametrize("source", HARMLESS.values(), ids=HARMLESS)
def test_a_change_that_cannot_matter_is_no_doubt(source, written):
    assert not written(source).run(n=2000, resume=written(SETTLED).run(n=1000, seed=1)).warnings


@pytest.mark.parametrize("source", WORKING_MEMORY.values(), ids=WORKING_MEMORY)
def test_what_a_function_changes_itself_is_no_edit(source, written):
    pipeline = written(source)
    assert not pipeline.run(n=9000, resume=pipeline.run(n=5000, seed=1, workers=1)).warnings


@pytest.mark.filterwarnings("ignore::mcdsl.ReliabilityWarning")
def test_the_doubt_names_the_value_and_stays_with_the_estimate(written, path):
    first = written(EDITS["global"].format(1e-9)).run(n=1000, seed=1)
    edited = written(EDITS["global"].format(2e-9))
    edited.run(n=2000, resume=first).save(path)
    assert "runs WIDTH changed" in load(path).warnings[0].message
    for later in (
        edited.run(n=3000, resume=load(path)),
        merge(edited.run(n=500, seed=2), load(path)),
    ):
        assert codes(later) == {"function-edited"}


def test_two_runs_are_compared_even_where_the_first_of_a_merge_has_no_such_mark():
    def window(width, z):
        return z + (abs(z - 1) < width)

    traced = [(Z >> Map(functools.partial(window, k * 1e-9))).run(n=500, seed=k) for k in (1, 2)]
    with pytest.raises(SavedRunError, match="runs 2 and 3"):
        merge((Z >> Map(lambda z: np.asanyarray(z))).run(n=500, seed=0), *traced)


def test_a_release_may_draw_the_far_tail_of_a_law_otherwise(monkeypatch, path):
    (Sample(Gamma(3)) >> Map(np.sqrt)).run(n=1000, seed=1).save(path)
    from_normal = Gamma.from_normal
    monkeypatch.setattr(Gamma, "from_normal", lambda law, z: from_normal(law, np.minimum(z, 9)))
    assert (Sample(Gamma(3)) >> Map(np.sqrt)).run(n=2000, resume=load(path)).n == 2000
    for other in (Sample(Gamma(3.001)) >> Map(np.sqrt), Sample(Gamma(3)) >> Map(np.cbrt)):
        with pytest.raises(SavedRunError, match="different things"):
            other.run(n=2000, resume=load(path))

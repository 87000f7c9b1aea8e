"""General sympy integration: its process, its time limit and the check on its answers."""

import math
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import sympy

from mcdsl import expectation
from mcdsl._exact import sympy_process
from mcdsl._exact.rules import by_sympy
from tests.exact.known_means import U


def run_script(folder, text):
    script = folder / "script.py"
    script.write_text(f"import sys\nsys.path[:0] = {sys.path!r}\n{text}")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    return done.stdout.split()


@pytest.mark.sweep
def test_from_a_thread_of_a_script_with_no_main_guard(tmp_path):
    text = """
import threading
from mcdsl import Uniform, expectation
print("started")
def work(): print(expectation(lambda u: 1 / (1 + u * u), Uniform()).expr)
thread = threading.Thread(target=work)
thread.start()
thread.join()
"""
    assert run_script(tmp_path, text) == ["started", "pi/4"]


def test_numbers_need_no_sympy(tmp_path):
    text = """
import numpy as np
from mcdsl import ControlVariate, Normal, Sample
pipeline = Sample(Normal()) >> ControlVariate(np.exp) >> ControlVariate(np.tanh, mean=0)
print(pipeline.run(n=1000, seed=1).controls[0].mean.value, "sympy" in sys.modules)
"""
    value, imported = run_script(tmp_path, text)
    assert (float(value), imported) == (pytest.approx(math.exp(0.5)), "False")


def test_an_endless_task_is_stopped_and_leaves_no_process():
    before = set(psutil.Process().children(recursive=True))
    endless = sympy.Pow(3, sympy.Pow(9, 10, evaluate=False), evaluate=False)
    with ThreadPoolExecutor(1) as pool:
        assert (
            pool.submit(sympy_process.evaluated, endless, "value", 0.2).result(timeout=15) is None
        )
    assert set(psutil.Process().children(recursive=True)) <= before


def test_a_wrong_formula_is_not_used(monkeypatch):
    wrong = sympy.Rational(7, 16)
    monkeypatch.setattr(by_sympy, "evaluated", lambda *_: (wrong, wrong.evalf()))
    mean = expectation(lambda u: np.tanh(u) + 0.0 * u, U)
    assert (mean.method, mean.expr) == ("numeric", None)
    assert mean.value == pytest.approx(math.log(math.cosh(1)), rel=1e-13)


def test_a_formula_replaces_a_rough_number(monkeypatch):
    right = (sympy.sqrt(120) + sympy.sqrt(280)) / 10 + sympy.log(sympy.cosh(1))
    monkeypatch.setattr(by_sympy, "evaluated", lambda *_: (right, right.evalf()))
    mean = expectation(lambda u: np.abs(u - 0.3) ** -0.5 + np.tanh(u), U)
    assert (mean.method, mean.error) == ("symbolic", 0)
    assert mean.value == pytest.approx(float(right), rel=1e-15)

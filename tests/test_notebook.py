"""A real IPython session and a real notebook, with functions defined interactively."""

import os
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from tests.support import Z_LIMIT, black_scholes

ROOT = Path(__file__).parents[1]
SET_UP = [
    "import numpy as np",
    "from mcdsl import *",
    "strike = 100",
    "def terminal(z): return 100 * np.exp(0.03 + 0.2 * z)\n",
    "def payoff(z): return np.exp(-0.05) * np.maximum(terminal(z) - strike, 0)\n",
    "plain = Sample(Normal()) >> Map(payoff)",
    "call = plain >> Antithetic(lambda z: -z) >> ControlVariate(terminal)",
]
SPELT = "Sample(Normal()) >> Map(payoff) >> Antithetic(lambda z: -z) >> ControlVariate(terminal)"


@pytest.fixture(autouse=True)
def fresh_profile(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(tmp_path))


def assert_prices(text, strike):
    value, half_width = map(float, re.search(r"([\d.]+) ± ([\d.]+)", text).groups())
    assert abs(value - black_scholes(strike=strike)) < Z_LIMIT * half_width / 1.96


def test_an_ipython_session():
    lines = [*SET_UP, "call", "call.run(seed=1)", "strike = 120", "call.run(seed=1)"]
    lines += ["call.explain()", "get_ipython().Completer.attr_matches('call.')", "Antithetic?"]
    done = subprocess.run(
        [sys.executable, "-m", "IPython", "--simple-prompt", "--no-banner", "--colors=nocolor"],
        input="\n".join([*lines, "exit", ""]),
        capture_output=True,
        encoding="utf-8",
        env={**os.environ, "PYTHONIOENCODING": "utf-8"},
        timeout=120,
    )
    assert done.stderr == ""
    pipeline, first, second, steps, rest = re.split(r"Out\[\d+\]: ?", done.stdout)[1:]
    assert pipeline.startswith(f"{SPELT}\n")
    assert_prices(first, 100)
    assert_prices(second, 120)
    assert "100*exp(1/20)" in steps
    assert "\\n" not in steps
    completions = set(re.findall(r"'(?:call)?\.([a-z]\w*)'", rest))
    assert completions == {"bind", "draws", "explain", "outputs", "run", "source", "stages"}
    assert "mirror" in rest


@pytest.mark.sweep
def test_a_notebook():
    cells = [
        "\n".join(SET_UP),
        "call",
        "call.run(seed=1)",
        "compare({'<script>': plain, 'both': call}, seed=1)",
        "expectation(terminal, Normal())",
        "from mcdsl import plot\nplot.control(call, seed=1);",
    ]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(each) for each in cells])
    NotebookClient(notebook, timeout=120, kernel_name="python3").execute()
    outputs = [output for cell in notebook.cells for output in cell.outputs if "data" in output]
    pipeline, estimate, table, mean, picture = (output.data for output in outputs)
    assert pipeline["text/plain"] == SPELT
    assert "lambda z: -z" in pipeline["text/html"]
    assert_prices(estimate["text/html"], 100)
    assert r"100 e^{\frac{1}{20}}" in estimate["text/html"]
    assert "&lt;script&gt;" in table["text/html"]
    assert "<script>" not in table["text/html"]
    assert table["text/plain"].count("±") == 2
    assert r"100 e^{\frac{1}{20}}" in mean["text/latex"]
    assert picture["image/png"]

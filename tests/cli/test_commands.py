import ast
import subprocess
import sys

import pytest

from tests.cli.samples import IMPORTS, SQUARE, environment, separately
from tests.support import Z_LIMIT, black_scholes


def test_the_starter_runs_and_prices_the_call(mcdsl, tmp_path):
    path = tmp_path / "new folder" / "call.py"
    assert mcdsl("new", path).code == 0
    entries = mcdsl("run", path, "--set", "strike=110", "--seed", 1, "--json").json
    for entry in entries.values():
        assert abs(entry["value"] - black_scholes(strike=110)) < Z_LIMIT * entry["stderr"]
    assert mcdsl("run", path, "--json").json["plain"]["expected"] == pytest.approx(black_scholes())


def test_new_overwrites_nothing(mcdsl, write, tmp_path):
    path = write("mine")
    (tmp_path / "link.py").symlink_to(tmp_path / "target.py")
    for taken in (path, tmp_path, tmp_path / "link.py", path / "below.py"):
        assert mcdsl("new", taken).code == 1
    assert path.read_text() == "mine"
    assert not (tmp_path / "target.py").exists()


def test_explain(mcdsl, write):
    result = mcdsl("explain", write(SQUARE), "--set", "scale=5", "--only", "mirrored")
    assert result.code == 0
    assert result.out.startswith("The mean of a scaled square.")
    assert "scale=5.0" in result.out
    assert "Map(lambda u: scale * u ** 2) >> Antithetic()" in result.out
    assert "plain =" not in result.out


def test_explain_source_is_python(mcdsl, write):
    code = ast.parse(mcdsl("explain", write(f"{SQUARE}print('not code')"), "--source").out)
    assert sum(isinstance(each, ast.FunctionDef) for each in code.body) == 2


@pytest.mark.parametrize("command", [[], ["run"], ["explain"], ["new"], ["docs"]])
def test_help_and_missing_arguments(mcdsl, command):
    helped = mcdsl(*command, "--help")
    assert (helped.code, helped.out[:12], helped.out.isascii()) == (0, "usage: mcdsl", True)
    assert mcdsl(*command).code == 2


@pytest.mark.sweep
def test_an_ascii_terminal_another_directory_and_files_named_like_standard_modules(write, tmp_path):
    for name in ("my recipes/pydoc.py", "queue.py"):
        write("raise RuntimeError", name)
    text = SQUARE.replace('"plain"', '"σ² café"') + "import pydoc\nprint('π')"
    path = write(text, "my recipes/é.py")
    result = separately("run", path, cwd=tmp_path, PYTHONIOENCODING="ascii")
    assert (result.code, result.err) == (0, "")
    header, row = result.out.splitlines()[1], result.row("sigma^2 cafe")
    assert "+/-" in row
    assert header.index("off by") + len("off by") == row.index(" se") + len(" se")


def test_help_does_not_wait_for_numpy():
    result = separately("--help", PYTHONPROFILEIMPORTTIME="1")
    assert "mcdsl._cli" in result.err
    assert "numpy" not in result.err


CLUSTER = """
import sys, distributed
where = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
with distributed.LocalCluster(n_workers=1, processes=False, **where) as cluster:
    print(cluster.scheduler_address, flush=True)
    sys.stdin.read()
    print(cluster.workers[0].state.executed_count)
"""


@pytest.mark.sweep
def test_a_cluster_gives_the_same_bits_without_seeing_the_recipe(write):
    write("import numpy\ndef untraced(u):\n    return numpy.asanyarray(u) ** 2", "aid.py")
    text = f"{IMPORTS}import aid\nrecipe = Sample(Uniform()) >> Map(lambda u: aid.untraced(u))"
    arguments = ["run", write(text), "-n", "1e6", "--seed", 1, "--json"]
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "env": environment()}
    with subprocess.Popen([sys.executable, "-c", CLUSTER], text=True, **options) as cluster:
        remote = separately(*arguments, "--scheduler", cluster.stdout.readline().strip())
        tasks = int(cluster.communicate()[0])
    assert remote.code == 0, remote.err
    assert tasks > 0
    assert remote.json["recipe"]["value"] == separately(*arguments).json["recipe"]["value"]

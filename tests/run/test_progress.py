"""The bar shows in a terminal or a notebook, and nowhere else."""

import io
import re
import sys
import types

import pytest

from mcdsl import Map
from mcdsl._run import progress
from tests.kinds import CALL, Z, bits


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def every_run_is_long(monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setenv("TERM", "xterm")


def shown(monkeypatch, pipeline=CALL, **options):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", terminal := Terminal())
        pipeline.run(seed=1, **options)
    return terminal.getvalue()


@pytest.mark.parametrize("goal", [{"n": 2**20}, {"abs_tol": 0.05}, {"max_seconds": 0.05}])
def test_a_terminal_shows_the_estimate_and_the_time_left(goal, every_run_is_long, monkeypatch):
    text = shown(monkeypatch, **goal)
    assert " ± " in text
    assert " s left" in text
    assert text.rindex("\x1b[?25h") > text.rindex("\x1b[?25l"), "the cursor must come back"


def test_a_short_run_shows_nothing(monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 1000)
    assert shown(monkeypatch, n=2**18) == ""


def test_it_can_be_turned_off(every_run_is_long, monkeypatch):
    assert shown(monkeypatch, n=2**18, progress=False) == ""


def test_a_pipe_is_silent_unless_asked(every_run_is_long, capsys):
    silent = CALL.run(n=2**18, seed=1)
    assert capsys.readouterr() == ("", "")
    assert bits(CALL.run(n=2**18, seed=1, progress=True)) == bits(silent)
    output, errors = capsys.readouterr()
    assert not output
    assert "100%" in errors


def test_a_notebook_shows_it(every_run_is_long, monkeypatch, capsys):
    shell = types.SimpleNamespace(kernel=None)
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    CALL.run(n=2**18, seed=1)
    output = capsys.readouterr().out
    assert " s left" in output
    assert not re.search(r"\x1b(?!\[[\d;]*m)", output), "a notebook knows only colour codes"


def test_a_name_stays_text(every_run_is_long, monkeypatch):
    text = shown(monkeypatch, Z >> Map(lambda z: {"[/red]{x}\x1b[9m": z}), n=2**18)
    assert "[/red]{x}[9m" in text

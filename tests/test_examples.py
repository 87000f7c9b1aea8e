"""Every example in the README and the manual runs.

A page's blocks share one namespace and an empty working directory. `python` blocks must not
fail, and `pycon` blocks are doctests. The gallery is checked by `mcdsl docs --check` instead.
"""

import doctest
import inspect
import linecache
import math
import re
import sys
import types
from pathlib import Path

import matplotlib
import pytest
from markdown_it import MarkdownIt

import mcdsl
from tests.support import Z_LIMIT

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ESTIMATE = re.compile(r"\(?(-?\d+(?:\.\d+)?) ± (\d+(?:\.\d+)?)(?:\)(e-?\d+))?")
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


class WithinError(doctest.OutputChecker):
    """Another processor gives other draws, so a printed `value ± half-width` need only agree."""

    def check_output(self, want, got, optionflags):
        if super().check_output(want, got, optionflags):
            return True
        if len(ESTIMATE.findall(want)) != len(ESTIMATE.findall(got)):
            return False
        pairs = zip(ESTIMATE.finditer(want), ESTIMATE.finditer(got), strict=True)
        rest = [ESTIMATE.sub("±", each) for each in (want, got)]
        return all(agree(*pair) for pair in pairs) and super().check_output(*rest, optionflags)


def agree(shown, found):
    (a, error_a), (b, error_b) = (
        [float(number + (each[3] or "")) for number in each.group(1, 2)] for each in (shown, found)
    )
    alike = error_a / 3 <= error_b <= 3 * error_a
    return alike and abs(a - b) <= Z_LIMIT * math.hypot(error_a, error_b) / 1.96


def examples(page):
    """(language, code, lines before it) for each block, also those indented under a heading."""
    parser = MarkdownIt().disable("code")
    for token in parser.parse(page.read_text("utf-8")):
        language = token.info.split()[0] if token.type == "fence" and token.info else None
        if language in ("python", "pycon"):
            yield language, token.content, token.map[0] + 1


def run_page(page, monkeypatch):
    module = types.ModuleType("__example__")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    for language, code, start in examples(page):
        if language == "python":
            # Padding keeps the page's line numbers, and the cache lets lambdas print their text.
            name, padded = f"<{page.name}:{start}>", "\n" * start + code
            linecache.cache[name] = (len(padded), None, padded.splitlines(keepends=True), name)
            exec(compile(padded, name, "exec"), vars(module))
            continue
        test = doctest.DocTestParser().get_doctest(
            code, {}, f"{page.name}:{start}", str(page), start
        )
        test.globs, report = vars(module), []
        runner = doctest.DocTestRunner(WithinError(), optionflags=FLAGS, verbose=False)
        failed, attempted = runner.run(test, out=report.append, clear_globs=False)
        assert attempted, f"{page.name}:{start} has no >>> line"
        assert not failed, "".join(report)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.mark.parametrize("page", [p for p in PAGES if any(examples(p))], ids=lambda p: p.name)
def test_the_examples_of_a_page(page, monkeypatch):
    run_page(page, monkeypatch)


@pytest.mark.parametrize(
    ("block", "error"),
    [
        ("```pycon\n>>> x\n2\n```", AssertionError),
        ("    ```python\n    1 / (x - 1)\n    ```", ZeroDivisionError),
    ],
)
def test_a_wrong_example_fails(block, error, tmp_path, monkeypatch):
    page = tmp_path / "page.md"
    page.write_text(f"```python\nx = 1\n```\n\n{block}\n")
    with pytest.raises(error):
        run_page(page, monkeypatch)


@pytest.mark.parametrize(
    ("got", "passes"),
    [
        ("(2.05 ± 0.02)e-9 (95%)", True),
        ("(2.20 ± 0.02)e-9 (95%)", False),
        ("(2.03 ± 0.02)e-8 (95%)", False),
        ("(2.03 ± 0.20)e-9 (95%)", False),
        ("(2.03 ± 0.02)e-9 (99%)", False),
    ],
)
def test_a_printed_estimate_must_agree_within_its_error(got, passes):
    assert WithinError().check_output("(2.03 ± 0.02)e-9 (95%)", got, FLAGS) == passes


def test_the_api_page_lists_every_public_name():
    listed = re.findall(r"^::: mcdsl\.(\S+)", (ROOT / "docs" / "api.md").read_text("utf-8"), re.M)
    public = {name for name in mcdsl.__all__ if not inspect.ismodule(getattr(mcdsl, name))}
    assert set(listed) == public | {f"plot.{name}" for name in mcdsl.plot.__all__}

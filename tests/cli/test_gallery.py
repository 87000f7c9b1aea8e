import re
import sys
from html.parser import HTMLParser

import markdown
import pytest
from markdown_it import MarkdownIt

from mcdsl._cli.gallery import page, stamp
from tests.cli.samples import IMPORTS, LONE, SQUARE


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def docs(mcdsl, write, tmp_path, out):
    write(SQUARE, "in/square.py")
    return lambda *options: mcdsl("docs", tmp_path / "in", "--out", out, *options)


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)


def contents(folder):
    return {each.name: each.read_bytes() for each in folder.iterdir()}


def edit(path, pattern, replacement):
    text, count = re.subn(pattern, replacement, path.read_text("utf-8"), count=1)
    assert count == 1
    path.write_text(text, "utf-8")


def test_pages_are_complete_and_the_same_on_every_run(docs, write, out):
    controlled = "recipe = Sample(Uniform(size=2)) >> Map(np.exp) >> ControlVariate(np.square)"
    write(IMPORTS + controlled, "in/c.py")
    write("raise RuntimeError('a script, not a recipe')", "in/script.py")
    assert docs().code == 0
    first = contents(out)
    assert set(first) == {"index.md", "square.md", "square.svg", "c.md", "c.svg"}
    assert docs().code == docs("--check").code == 0
    assert contents(out) == first
    square = first["square.md"].decode()
    for part in ("It is a third of the scale.", SQUARE, "| mirrored", "(square.svg)", "out="):
        assert part in square
    assert "seconds" not in square
    assert rb"[C_{2}] = \frac{1}{3} \approx 0.3333333333" in first["c.md"]
    assert b"[square](square.md) | The mean of a scaled square." in first["index.md"]


CHANGES = {
    "recipe": ("in/square.py", "scale=3.0", "scale=3.0000001"),
    "docstring": ("in/square.py", "a third", "one third"),
    "prose": ("out/square.md", "a third", "one third"),
    "digit in the source": ("out/square.md", "scale=3.0", "scale=3.1"),
    "estimate": ("out/square.md", r"\d\.\d+ ±", "1.2000 ±"),
    "code": ("out/square.md", r"def (?!recipe)", "def other_"),
    "constant in the code": ("out/square.md", r"3\.0(?=, )", "3.1"),
    "after the stamp": ("out/square.md", r"\Z", "More."),
    "stamp": ("out/square.md", "<!--.*", ""),
    "index": ("out/index.md", "scaled", "plain"),
}


@pytest.mark.mostly_sweep
@pytest.mark.usefixtures("no_plots")
@pytest.mark.parametrize("elsewhere", [False, True])
@pytest.mark.parametrize("change", CHANGES)
def test_check_fails_on_any_edit(docs, tmp_path, out, monkeypatch, change, elsewhere):
    docs()
    name, pattern, replacement = CHANGES[change]
    edit(tmp_path / name, pattern, replacement)
    if elsewhere:
        monkeypatch.setattr(stamp, "machine", lambda: "another")
    before = contents(out)
    result = docs("--check")
    assert result.code == 1
    assert ("index.md" if change == "index" else "square.md") in result.err
    assert contents(out) == before


def test_check_fails_on_a_missing_file(docs, out):
    docs()
    for name, content in contents(out).items():
        (out / name).unlink()
        result = docs("--check")
        assert result.code == 1
        assert f"{name} is missing" in result.err
        (out / name).write_bytes(content)


@pytest.mark.usefixtures("no_plots")
def test_check_sees_an_edited_helper(docs, write):
    write("SIZE = 1", "in/aid.py")
    write(f"import aid\n{LONE}", "in/lone.py")
    assert docs().code == docs("--check").code == 0
    write("SIZE = 22", "in/aid.py")
    assert docs("--check").code == 1


@pytest.mark.usefixtures("no_plots")
def test_check_tolerates_rounding_and_other_newlines(docs, out):
    docs()
    edit(out / "square.md", r"(\d\.\d{4}) ±", lambda found: f"{float(found[1]) + 1e-4:.4f} ±")
    for path in out.iterdir():
        path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    assert docs("--check").code == 0


@pytest.mark.usefixtures("no_plots")
def test_other_draws_pass_only_on_another_machine_and_within_their_error(docs, write, monkeypatch):
    write(f"{IMPORTS}import os\nrecipe = Sample(Normal(float(os.environ['SHIFT'])))", "in/data.py")
    monkeypatch.setenv("SHIFT", "0")
    docs()
    monkeypatch.setattr(page, "SEED", 2)
    assert docs("--check").code == 1
    monkeypatch.setattr(stamp, "machine", lambda: "another")
    assert docs("--check").code == 0
    monkeypatch.setenv("SHIFT", "0.05")
    assert "data.md is stale: its results have changed" in docs("--check").err


@pytest.mark.sweep
def test_left_over_pages_fail_the_check_and_only_they_are_removed(docs, write, out):
    gone = write(LONE, "in/gone.py")
    docs()
    gone.unlink()
    own = {write("mine", f"out/{name}").name for name in ("notes.md", "logo.svg")}
    assert "gone.md is left over" in docs("--check").err
    assert docs().code == docs("--check").code == 0
    assert set(contents(out)) == {"index.md", "square.md", "square.svg"} | own


@pytest.mark.usefixtures("no_plots")
def test_a_users_copy_of_a_page_is_kept(docs, out):
    docs()
    (out / "copy.md").write_bytes((out / "square.md").read_bytes())
    assert "copy.md" in docs().err
    assert (out / "copy.md").exists()


@pytest.mark.parametrize("name", ["square.md", "square.svg", "index.md"])
def test_a_users_own_file_is_never_overwritten(docs, write, name):
    path = write("mine", f"out/{name}")
    result = docs()
    assert (result.code, path.read_text()) == (1, "mine")
    assert f"{name} was not written by" in result.err


@pytest.mark.mostly_sweep
@pytest.mark.usefixtures("no_plots")
@pytest.mark.parametrize("broken", ["(", "1 / 0", "__import__('sys').exit()", "3"])
def test_a_broken_recipe_spoils_no_page(docs, write, out, broken):
    write(LONE, "in/a.py")
    write(LONE, "in/index.py")
    docs()
    before = contents(out)
    (out / "square.md").unlink()
    write(f"recipe = {broken}", "in/a.py")
    result = docs()
    assert result.code == docs("--check").code == 1
    assert "1 of 3 recipes failed: a.py" in result.err
    for name in ("a.md", "square.md", "index-recipe.md"):
        assert contents(out)[name] == before[name]


def test_without_matplotlib_pages_say_so_and_still_check(docs, out, monkeypatch):
    docs()
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert docs("--check").code == 0
    assert "mcdsl[plot]" in docs().err
    assert set(contents(out)) == {"index.md", "square.md"}
    assert "There is no plot" in (out / "square.md").read_text("utf-8")


class Elements(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += [f"{name}={value}" for name, value in attributes]

    def handle_data(self, data):
        self.text += data


MARKUP = "<script>x</script> [a](javascript:x) *b* _c_ a|b `<i>` $\\x$ &amp; --> {: onclick=x}"
RENDERERS = [
    MarkdownIt().enable("table").render,
    lambda text: markdown.markdown(text, extensions=["extra"]),
]


def test_names_and_docstrings_stay_text(docs, write, out):
    prose = f"{MARKUP}\n\n# a\n\n```\n<b>\n\n    ```\n    <b>\n\n- <b>\n\n12. a\n\n---"
    text = (
        f'r"""{prose}"""\n{IMPORTS}print({MARKUP!r}, "\\n````\\n<b>")\n'
        f"pipeline = Sample(Normal()) >> Map(lambda z: {{{MARKUP!r}: z > 9}})\n"
        f"recipe = {{{MARKUP!r}: pipeline, 'a\\n<b>': pipeline}}"
    )
    write(text, "in/a (b) [c] _d_.py")
    assert docs().code == docs("--check").code == 0
    allowed = {"h1", "h2", "h3", "p", "pre", "code", "ul", "li", "img"}
    allowed |= {"table", "thead", "tbody", "tr", "th", "td"}
    for render in RENDERERS:
        for name, links in (("a (b) [c] _d_.md", 0), ("index.md", 2)):
            found = Elements(render((out / name).read_text("utf-8")))
            assert set(found.tags) - {"a"} <= allowed
            assert (found.tags.count("a"), found.tags.count("h1")) == (links, 1)
            assert not re.search("javascript|onclick", " ".join(found.attributes))
            assert MARKUP in found.text
    assert "script" not in Elements((out / "a (b) [c] _d_.svg").read_text("utf-8")).tags


def test_a_folder_without_recipes_is_a_usage_error(mcdsl, tmp_path, out):
    assert mcdsl("docs", tmp_path, "--out", out).code == 2
    assert mcdsl("docs", tmp_path / "none", "--out", out).code == 2
    assert not out.exists()

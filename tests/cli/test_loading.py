import sys

import pytest

from tests.cli.samples import IMPORTS, LONE

ACCENTED = f'''"""Prêt à porter."""
{IMPORTS}durée = 2
recipe = {{"café": Sample(Uniform()) >> Map(lambda é: durée * é)}}
'''


@pytest.mark.mostly_sweep
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("encoding", "head"),
    [
        ("utf-8", ""),
        ("utf-8-sig", ""),
        ("utf-16", "# coding: utf-8\n"),
        ("utf-16-le", ""),
        ("utf-16-be", ""),
        ("utf-32", ""),
        ("cp1252", ""),
        ("cp850", "#!/usr/bin/env python\n# -*- coding: cp850 -*-\n"),
    ],
)
def test_a_recipe_reads_the_same_however_it_was_saved(mcdsl, write, encoding, head, newline):
    path = write((head + ACCENTED).replace("\n", newline), "my recipe.py", encoding)
    result = mcdsl("explain", path)
    assert result.code == 0
    assert "Prêt à porter." in result.out
    assert "café = Sample(Uniform()) >> Map(lambda é: durée * é)" in result.out
    assert ("cp1252" in result.err) == (encoding == "cp1252")


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        ("#\n# 価格 、".encode("shift-jis"), "Line 2 is not UTF-8"),
        (b"# coding: utf-8\n# \xe9", "Line 2 is not UTF-8"),
        (b"# coding: klingon\n", "'klingon'"),
        ("x = 1".encode("utf-16")[:-1], "UTF-16"),
        (b"\0\0\0\1", "null bytes"),
    ],
)
def test_text_that_cannot_be_read_names_the_encoding(mcdsl, tmp_path, raw, message):
    (tmp_path / "a.py").write_bytes(raw)
    result = mcdsl("run", tmp_path / "a.py")
    assert result.code == 1
    assert message in result.err


def test_each_recipe_gets_the_helper_beside_it(mcdsl, write):
    path_before = list(sys.path)
    text = "def recipe():\n import aid\n return Sample(Uniform()) >> Map(lambda u: aid.LEVEL)"
    for level in (1, 2):
        write(f"LEVEL = {level}", f"folder {level}/aid.py")
        result = mcdsl("run", write(IMPORTS + text, f"folder {level}/a.py"), "--json")
        assert result.json["recipe"]["value"] == level
    assert sys.path == path_before
    assert "aid" not in sys.modules


def test_a_recipe_is_an_ordinary_module_that_is_not_main(mcdsl, write):
    text = (
        "from __future__ import annotations\nimport dataclasses, pathlib\n"
        f"@dataclasses.dataclass\nclass Terms:\n    strike: float\n{LONE}"
        "print(pathlib.Path(__file__).name)\nif __name__ == '__main__':\n    raise RuntimeError"
    )
    result = mcdsl("run", write(text))
    assert (result.code, result.out.splitlines()[0]) == (0, "sample.py")


@pytest.mark.parametrize(
    ("code", "line", "message"),
    [
        ("x = 1\nrecipe = Sample(Normal(", 4, "SyntaxError"),
        ("x = 1\nrecipe = undefined", 4, "NameError"),
        ("recipe = Sample(Normal(0, -1))", 3, "std"),
        ("def recipe():\n    return Sample(Normal()) >> abs", 4, "Write Map(abs)"),
        ("def f(z):\n    return z + missing\nrecipe = Sample(Normal()) >> Map(f)", 4, "missing"),
        ("def f(z):\n    return z - z.mean()\nrecipe = Sample(Normal()) >> Map(f)", 3, "draws"),
        ("import sys\nsys.exit(0)", 4, "exit(0)"),
        ("np.linalg.inv(np.zeros((2, 2)))", 3, "Singular"),
    ],
)
def test_an_error_shows_the_users_line_and_no_other(mcdsl, write, code, line, message):
    path = write(IMPORTS + code, encoding="utf-16")
    result = mcdsl("run", path)
    assert (result.code, result.out) == (1, "")
    assert message in result.err
    assert f'File "{path.resolve()}", line {line}' in result.err
    assert result.err.count('File "') == 1
    assert (IMPORTS + code).splitlines()[line - 1].strip() in result.err


def test_an_error_in_a_helper_shows_both_files_and_the_whole_stack_on_request(mcdsl, write):
    write("def fail():\n    return 1 / 0", "aid.py")
    path = write("import aid\naid.fail()")
    brief = mcdsl("run", path).err
    assert brief.index('sample.py", line 2') < brief.index('aid.py", line 2')
    assert "loading.py" not in brief
    assert "loading.py" in mcdsl("run", path, "--traceback").err


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("call = Sample(Normal()) >> Map(abs)", "recipe = call"),
        ("recipe = 3", "type int"),
        ("recipe = {}", "empty"),
        ("recipe = {'a': Normal()}", "'a'"),
        ("recipe = Sample(Normal()).run()", "result of a run"),
        ("recipe = Antithetic()", "no source"),
        ("def recipe(): pass", "returns None"),
        ("def recipe(strike): pass", "--set strike="),
    ],
)
def test_what_is_not_a_recipe(mcdsl, write, code, message):
    result = mcdsl("run", write(IMPORTS + code))
    assert result.code == 1
    assert message in result.err


def test_a_missing_file_suggests_its_neighbour(mcdsl, write, tmp_path):
    write(LONE, "call.py")
    for given in (tmp_path / "call", tmp_path):
        result = mcdsl("run", given)
        assert result.code == 2
        assert "'call.py'" in result.err

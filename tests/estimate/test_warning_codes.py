"""docs/warnings.md lists every code that the source can raise, and says which are doubts."""

import ast
import collections
import importlib
import re
from pathlib import Path

import mcdsl

ROOT = Path(mcdsl.__file__).parent
MANUAL = Path(__file__).parents[2] / "docs" / "warnings.md"
# These make notes from ones that were made elsewhere, or from the findings that they yield.
RELAYS = {"decoding.py", "doubts.py", "estimate.py"}


def notes_in(node, guard=None):
    """The code and the doubt of each note, as written. `guard` is the enclosing test."""
    match node:
        case ast.Call(func=ast.Name("Note"), args=[code, *rest], keywords=keywords):
            doubts = [*rest[1:], *(each.value for each in keywords if each.arg == "doubt")]
            yield code, doubts[0] if doubts else ast.Constant(True), guard
        case ast.Yield(
            ast.Tuple([ast.Constant(str()) as code, _, _, ast.Constant(bool()) as doubt])
        ):
            yield code, doubt, guard
    for child in ast.iter_child_nodes(node):
        yield from notes_in(child, node.test if isinstance(node, ast.If) else guard)


def spelling(code, guard, path):
    """A code is a literal, a constant of its module, or a variable just compared with a literal."""
    if isinstance(code, ast.Constant):
        return code.value
    name = ast.unparse(code)
    if guard and (tested := re.search(rf"{re.escape(name)} == '(.+?)'", ast.unparse(guard))):
        return tested[1]
    if path.name in RELAYS:
        return None
    module = ".".join(path.relative_to(ROOT.parent).with_suffix("").parts)
    return getattr(importlib.import_module(module), name)


def raised():
    found = collections.defaultdict(set)
    for path in ROOT.rglob("*.py"):
        if "Note" in (text := path.read_text("utf-8")):
            for code, doubt, guard in notes_in(ast.parse(text)):
                answer = {"True": "yes", "False": "no"}.get(ast.unparse(doubt), "it depends")
                found[spelling(code, guard, path)].add(answer)
    del found[None]
    return {code: each.pop() if len(each) == 1 else "it depends" for code, each in found.items()}


def test_the_table_of_warnings_is_that_of_the_source():
    rows = re.findall(r"^\| `([a-z-]+)` \| (.+?) \|", MANUAL.read_text("utf-8"), re.MULTILINE)
    listed = {code: doubt if doubt in ("yes", "no") else "it depends" for code, doubt in rows}
    assert len(listed) == len(rows)
    assert listed == raised()
